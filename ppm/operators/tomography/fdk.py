"""Filtered backprojection for a point source: the method of Feldkamp, Davis and Kress (FDK), and its fan-beam plane.

    x = Σ_views Δβ · D / depth² · ramp(redundancy · speed · y)

D is the detector's depth, and the speed is that of the source across the ray, which holds the cosine weight.
"""

import math

import torch
from torch import Tensor

from ppm.operators.memory import count_pieces, in_pieces
from ppm.operators.tomography.backprojection import continued, ramp_filtered
from ppm.operators.tomography.cone_geometry import ConeGeometry
from ppm.operators.tomography.cone_projector import ConeProjector

# A gap between views is a missing arc if it is this many usual steps wide, and no narrower than this.
_MISSING_STEPS, _NARROWEST_MISSING = 5, math.radians(20)
_WIDEST_TAPER = math.radians(30)
_SAMPLES_AT_ONCE = 2**20


def fdk(y: Tensor, projector: ConeProjector) -> Tensor:
    """From (volume, view, row, column) to (volume, slice, height, width)."""
    views, wide = _filtered(y, projector.geometry)
    if wide.columns != projector.geometry.columns:
        projector = ConeProjector(wide, y.device, kept_bytes=0)
    # The fan's transpose weights a pixel by the density of the rays there, D / (depth · spacing · cosine).
    views.mul_((wide.column_spacing / (1 + wide.across() ** 2).sqrt()).to(y))
    return projector.backproject(views, projector.stretch(y, _row_weights)).mul_(_field_of_view(wide).to(y))


def fan_fbp(y: Tensor, geometry: ConeGeometry) -> Tensor:
    """From (slice, view, column) to (slice, height, width)."""
    views, g = _filtered(y[:, :, None], geometry)
    across = g.across()
    middle, half_width = float(across.mean()), g.columns * g.column_spacing / g.detector_depth / 2
    right, up = (part.to(y) for part in g.plane())
    x = y.new_zeros(len(y), *g.shape[1:])
    together = max(1, _SAMPLES_AT_ONCE // x.numel())
    for part, angles in zip(views.transpose(0, 1).split(together), g.angles.split(together), strict=True):
        sin, cos = (value.to(y).view(-1, 1, 1) for value in (angles.sin(), angles.cos()))
        nearness = (g.source_distance - right * sin + up * cos).reciprocal_()
        place = (g.axis_offset + right * cos + up * sin).mul_(nearness).sub_(middle).div_(half_width)
        grid = torch.stack([place, torch.zeros_like(place)], dim=-1)
        samples = torch.nn.functional.grid_sample(part, grid, padding_mode="border", align_corners=False)
        x += samples.mul_(nearness.square_()[:, None]).sum(0)
    return x.mul_(g.detector_depth * _field_of_view(g).to(y))


def _filtered(y: Tensor, g: ConeGeometry) -> tuple[Tensor, ConeGeometry]:
    """The weighted and filtered views, continued to the rim of the slice, and the geometry of those wider views."""
    before, after = g.columns_short_of(max(g.shape[1:]) / 2)
    across, upwards = g.across(), g.upwards()[:, None]
    speed = (g.source_distance + g.axis_offset * across) / (1 + across**2 + upwards**2).sqrt()
    speed, shares = (speed / g.column_spacing).to(y), ray_shares(g).to(y)[None, :, None]

    def filter_views(views: Tensor, share: Tensor) -> Tensor:
        return ramp_filtered(continued(views * share * speed, before, after))

    return in_pieces(filter_views, count_pieces(y), 1, y, shares).contiguous(), g.widened(before, after)


def ray_shares(g: ConeGeometry) -> Tensor:
    """For each view and column: the view's arc Δβ, times the ray's share of a line that may be measured twice.

    The ray at the fan angle γ returns from β + π − 2γ at −γ. Each of the two has a say that fades smoothly towards a
    missing arc, and towards the short end of an offset detector (after Parker 1982, and Noo et al. 2002).
    """
    around, order = (g.angles % (2 * math.pi)).sort()
    gaps = around.diff(append=around[:1] + 2 * math.pi)
    step = float(gaps[gaps > 1e-6].median())
    missing = gaps > max(_MISSING_STEPS * step, _NARROWEST_MISSING)
    arcs = gaps.masked_fill(missing, step)
    arcs = ((arcs + arcs.roll(1)) / 2)[order.argsort()]
    middles, halves = (around + gaps / 2)[missing], (gaps[missing] - step) / 2
    gamma = g.fan_angles()
    near, far = sorted([-float(gamma[0]), float(gamma[-1])])
    is_offset = far > 1.5 * near and not missing.any()

    def say(beta: Tensor, gamma_of_ray: Tensor) -> Tensor:
        weight = torch.ones_like(beta + gamma_of_ray)
        for middle, half in zip(middles, halves, strict=True):
            apart = ((beta - middle + math.pi) % (2 * math.pi) - math.pi).abs() - half
            weight = weight * _fade_in(apart / _WIDEST_TAPER)
        if is_offset:
            half_cell = g.column_spacing / g.detector_depth / 2
            outwards = gamma_of_ray if gamma[-1] > -gamma[0] else -gamma_of_ray
            weight = weight * _fade_in((outwards + near + half_cell) / (2 * (near + half_cell)))
        return weight

    beta = g.angles[:, None]
    own, other = say(beta, gamma), say(beta + math.pi - 2 * gamma, -gamma)
    return arcs[:, None] * own / (own + other).clamp_min(1e-300)


def _fade_in(t: Tensor) -> Tensor:
    return (t.clamp(0, 1) * math.pi / 2).sin().square()


def _row_weights(g: ConeGeometry, depths: Tensor, heights: Tensor) -> Tensor:
    """Interpolation between rows, over the depth. A slice that a view misses takes the detector's last row."""
    depths = depths.view(-1, 1, 1)
    rows_in_a_slice = g.detector_depth / (depths * g.row_spacing)
    row = (heights[:, None] * rows_in_a_slice + g.center_row).clamp(0, g.rows - 1)
    weights = ((rows_in_a_slice.clamp(min=1) + 1) / 2 - (row - torch.arange(g.rows)).abs()).clamp(0, 1)
    return weights / (weights.sum(-1, keepdim=True) * depths)


def _field_of_view(g: ConeGeometry) -> Tensor:
    """Beyond it some views are missing, and the others do not cancel."""
    return g.disc(max(min(g.reach()), max(g.shape[1:]) / 2))
