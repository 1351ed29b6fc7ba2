"""What a network is trained for."""

from dataclasses import dataclass
from functools import cached_property

from torch import Tensor

from ppm.checks import positive_number, whole_number
from ppm.errors import InputError
from ppm.operators import LinearOperator, check_operator
from ppm.prox.checkpoint_file import operator_probe


@dataclass(frozen=True)
class Problem:
    """The proximal map of ``operator`` at σ and γ. ``training_operator`` is the same or a smaller copy of it."""

    operator: LinearOperator
    training_operator: LinearOperator
    sigma: float
    gamma: float
    seed: int

    @classmethod
    def checked(cls, A: LinearOperator, *, sigma: float, gamma: float, seed: int, patch: int | None) -> "Problem":
        """Refuse bad numbers, and an operator that is not linear or has the wrong transpose."""
        sigma, gamma = positive_number("sigma", sigma), positive_number("gamma", gamma)
        seed = whole_number("seed", seed, minimum=0)
        if not isinstance(A, LinearOperator):
            raise InputError(
                f"The operator must be a ppm LinearOperator, not {type(A).__name__}. "
                "Wrap it in ppm.operators.FunctionOperator or MatrixOperator."
            )
        check_operator(A)
        return cls(A, A if patch is None else A.patch(patch).to(A.device), sigma, gamma, seed)

    @cached_property
    def probe(self) -> Tensor:
        return operator_probe(self.operator)

    def require_probe(self, probe: Tensor, other: str) -> None:
        mismatch = float((self.probe - probe).norm() / probe.norm())
        if mismatch > 1e-3:
            raise InputError(
                f"The operator differs from {other}: their responses to the same input are {mismatch:.1%} apart. "
                "Its code and data must stay the same, and anything random in it needs a fixed seed."
            )
