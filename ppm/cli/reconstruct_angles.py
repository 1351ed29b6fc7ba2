"""What ``operator.angles`` says: a count, a range, a list or a file."""

import math
import os
import re
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ppm.checks import whole_number
from ppm.cli.reconstruct_settings import require_choice
from ppm.errors import InputError
from ppm.io import read_angles
from ppm.io.angles import to_radians
from ppm.io.limits import MAX_VIEWS

_NUMBER = r"([+-]?\d+(?:\.\d+)?)"
_RANGE = re.compile(rf"{_NUMBER}(:|\.\.){_NUMBER}(?::{_NUMBER})?")


class GivenAngles:
    """The angles as far as the user has given them. A range is spread over however many views a scan has."""

    def __init__(self, value: Any, unit: str | None) -> None:
        require_choice("operator.angle_unit", unit or "degrees", ("degrees", "radians"))
        self.source = str(value) if isinstance(value, str | int) else "a list"
        self.count: int | None = None
        self.listed: Tensor | None = None
        self.ends: tuple[float, float] | None = None
        self.includes_end = False

        if isinstance(value, str) and (match := _RANGE.fullmatch(value)) and not os.path.lexists(value):
            self._take_range(float(match[1]), float(match[3]), match[2] == "..", match[4], unit)
        elif isinstance(value, str):
            self.listed = read_angles(value, unit)
        elif isinstance(value, list) and value and all(type(angle) in (int, float) for angle in value):
            self.listed = to_radians(np.array(value), unit, "operator.angles")
        elif isinstance(value, int):
            self.count = whole_number("operator.angles", value)
        elif value is not None:
            raise InputError(f"operator.angles must be a count, a range as 0:180, a list or a file, not {value!r}.")

    def _take_range(self, start: float, stop: float, includes_end: bool, step: str | None, unit: str | None) -> None:
        if start == stop:
            raise InputError(f"operator.angles={self.source} is an empty range.")
        first, last = to_radians(np.array([start, stop]), unit, "operator.angles").tolist()
        self.ends, self.includes_end = (first, last), includes_end
        if step is not None:
            intervals = (stop - start) / (float(step) or math.inf)
            if not 2 <= intervals <= MAX_VIEWS:
                raise InputError(
                    f"The third number of operator.angles={self.source} is the step, and gives {intervals:.3g} views. "
                    "Leave it out to spread the scan's views over the range."
                )
            count = math.floor(intervals + 1e-6) + 1 if includes_end else math.ceil(intervals - 1e-6)
            self.listed = first + torch.arange(count, dtype=torch.float64) * (last - first) / intervals

    def of(self, name: str, views: int, columns: int) -> Tensor | None:
        """The angles of a scan's views in radians, or None if at most their number was given."""
        given = self.count if self.listed is None else len(self.listed)
        if given is not None and given != views:
            if self.count is None:
                problem, advice = f"operator.angles, {self.source}, gives {given} angles", "Give one for each view"
            else:
                problem, advice = f"operator.angles is {given}", f"Set operator.angles={views}"
                advice += f", or 0:{given} for a range in degrees" * (given in (180, 360))
            turn = "or transpose=true if views are columns" if given != columns else "or rather transpose=true"
            raise InputError(f"{name} has {views} rows of {columns} columns but {problem}. {advice}, {turn}.")
        if self.listed is not None or self.ends is None:
            return self.listed
        return torch.linspace(*self.ends, views + (not self.includes_end), dtype=torch.float64)[:views]
