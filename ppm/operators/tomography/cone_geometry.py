"""Where the source, the detector and the volume of a scan on a circular orbit are."""

import math
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor


@dataclass(frozen=True, kw_only=True, eq=False)
class ConeGeometry:
    """Lengths are in voxels, and a point's *depth* is its distance from the source, measured square to the detector.

    The fields are the arguments of `ConeBeam`. A fan beam is a cone beam of one row and one slice.
    """

    shape: tuple[int, int, int]
    angles: Tensor
    rows: int
    columns: int
    source_distance: float
    detector_distance: float
    row_spacing: float
    column_spacing: float
    center: float
    center_row: float = 0.0
    axis_offset: float = 0.0
    elevation: float = 0.0

    @property
    def detector_depth(self) -> float:
        return self.source_distance + self.detector_distance

    def across(self) -> Tensor:
        """For each column, how far its ray goes sideways in one unit of depth."""
        columns = torch.arange(self.columns, dtype=torch.float64) - self.center
        return columns * self.column_spacing / self.detector_depth + self.axis_offset / self.source_distance

    def upwards(self) -> Tensor:
        """For each row, how far its ray rises in one unit of depth."""
        return (torch.arange(self.rows, dtype=torch.float64) - self.center_row) * self.row_spacing / self.detector_depth

    def heights(self) -> Tensor:
        """Of each slice, above the orbit's plane."""
        return torch.arange(self.shape[0], dtype=torch.float64) - (self.shape[0] - 1) / 2 + self.elevation

    def fan_angles(self) -> Tensor:
        """For each column, the angle between its ray and the ray through the axis."""
        return self.across().atan() - math.atan2(self.axis_offset, self.source_distance)

    def reach(self) -> tuple[float, float]:
        """How far from the axis the rays pass that meet the detector's first and its last edge."""
        edges = replace(self, columns=self.columns + 1, center=self.center + 0.5).fan_angles()
        orbit = math.hypot(self.source_distance, self.axis_offset)
        return -orbit * math.sin(edges[0]), orbit * math.sin(edges[-1])

    def columns_short_of(self, radius: float) -> tuple[int, int]:
        """How many whole columns the detector lacks, before and after, to see a circle about the axis."""
        half_angle = math.asin(radius / math.hypot(self.source_distance, self.axis_offset))
        middle, across = math.atan2(self.axis_offset, self.source_distance), self.across()
        per_column = self.column_spacing / self.detector_depth
        before = (float(across[0]) - math.tan(middle - half_angle)) / per_column
        after = (math.tan(middle + half_angle) - float(across[-1])) / per_column
        return max(0, math.floor(before - 0.5)), max(0, math.floor(after - 0.5))

    def widened(self, before: int, after: int) -> Self:
        return replace(self, columns=before + self.columns + after, center=self.center + before)

    def plane(self) -> tuple[Tensor, Tensor]:
        """The x of each column of a slice, and the y of each of its rows, which falls as in a picture."""
        _, height, width = self.shape
        x, y = (torch.arange(side, dtype=torch.float64) - (side - 1) / 2 for side in (width, height))
        return x, -y[:, None]

    def disc(self, radius: float) -> Tensor:
        """The pixels of a slice that lie within ``radius`` of the axis."""
        return torch.hypot(*self.plane()) <= radius
