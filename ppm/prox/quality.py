"""Whether a learned map is good enough for plain calls."""

import warnings

from ppm.prox.deep import LearnedMap

POOR = 0.2
"""The Res-NRMSE on noise above which a map is poor. The publication's are at 6 to 12 % on real images."""


class PoorMapWarning(UserWarning):
    """One network call is far from the proximal map."""


def is_poor(F: LearnedMap) -> bool:
    return F.one_call_error is not None and F.one_call_error > POOR


def warn_if_poor(F: LearnedMap, stacklevel: int = 2) -> None:
    if F.one_call_error is not None and is_poor(F):
        where = " at the worst σ/γ of its range" * (F.network.span > 1)
        warnings.warn(
            f"One call of this {F.network.name} map is {F.one_call_error:.0%} off on noise{where}, too much for plain "
            "calls F(v, y). F.solve(v, y, tol=…) and warm agents, F.agent(y, steps=…), are right all the same.",
            PoorMapWarning,
            stacklevel=stacklevel,
        )
