"""Lengths as files name them, in metres."""

import math
import re

_METRES = {
    r"m|met(er|re)s?": 1.0,
    r"cm|centimet(er|re)s?": 1e-2,
    r"mm|millimet(er|re)s?": 1e-3,
    r"[uµμ]m|\\u00b5m|microns?|micromet(er|re)s?": 1e-6,
    r"nm|nanomet(er|re)s?": 1e-9,
    r"[aå]|[aå]ngstr[oö]ms?": 1e-10,
    r"in|inch(es)?": 0.0254,
}


def in_metres(value: float, unit: str) -> float | None:
    """None if the unit is unknown, or if the value is no length, as the 0 or NaN of a field that was left empty."""
    scale = next((metres for words, metres in _METRES.items() if re.fullmatch(words, unit.strip().lower())), None)
    return float(value) * scale if scale and 0 < value < math.inf else None


def describe_length(metres: float) -> str:
    units = (("m", 1.0), ("mm", 1e-3), ("µm", 1e-6), ("nm", 1e-9))
    unit, size = next((pair for pair in units if metres >= pair[1]), units[-1])
    return f"{metres / size:.4g} {unit}"
