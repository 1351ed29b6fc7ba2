"""Gaussian blobs, whose line integrals are known exactly, under a cone beam."""

import math

import torch

# x, y and z from the volume's middle, as shares of its sides; the width, as a share of a slice's; the height.
BLOBS = [(0.15, 0.05, 0.1, 0.09, 1.0), (-0.15, -0.12, -0.08, 0.085, 0.7), (-0.03, 0.18, 0.0, 0.08, 0.5)]


def _blobs(A):
    _, slices, height, width = A.input_shape
    for x, y, z, std, peak in BLOBS:
        yield torch.tensor([x * width, y * height, z * slices]).double(), std * min(height, width), peak


def blob_volume(A):
    z, down, x = torch.meshgrid(*(torch.arange(side) - (side - 1) / 2 for side in A.input_shape[1:]), indexing="ij")
    points = torch.stack([x, -down, z], dim=-1)
    blobs = (peak * torch.exp(-(points - place).square().sum(-1) / (2 * std**2)) for place, std, peak in _blobs(A))
    return sum(blobs).float()[None, None]


def blob_integrals(A):
    """From the positions of the source and of each cell, as the arguments of ConeBeam describe them."""
    s = A.settings()
    (rows, columns), (tall, wide), angles = s["detectors"], s["detector_spacing"], A.angles.view(-1, 1, 1, 1)
    towards_source = torch.cat([angles.sin(), -angles.cos(), 0 * angles], dim=-1)
    along, up = torch.cat([angles.cos(), angles.sin(), 0 * angles], dim=-1), torch.tensor([0, 0, 1.0])
    source = s["source_distance"] * towards_source - s["axis_offset"] * along
    shadow_of_axis = -source * s["detector_distance"] / s["source_distance"]
    u, v = (torch.arange(columns) - s["center"]) * wide, (torch.arange(rows) - s["center_row"]) * tall
    rays = shadow_of_axis + u[:, None] * along + v[:, None, None] * up - source
    rays = rays / rays.norm(dim=-1, keepdim=True)
    y = 0
    for place, std, peak in _blobs(A):
        to_blob = place + s["elevation"] * up - source
        miss = to_blob.square().sum(-1) - (to_blob * rays).sum(-1).square()
        y = y + peak * std * math.sqrt(2 * math.pi) * torch.exp(-miss / (2 * std**2))
    return y.float()[None, None]
