"""What a network is trained for."""

from dataclasses import dataclass
from functools import cached_property

from torch import Tensor

from ppm.checks import whole_number
from ppm.errors import InputError
from ppm.operators import Operator, check_operator
from ppm.prox.checkpoint_file import operator_probe
from ppm.ratios import NumberOrRange, Ratios


@dataclass(frozen=True)
class Problem:
    """The proximal map of ``operator`` at σ and γ. ``training_operator`` is the same or a smaller copy of it.

    For a range, σ and γ are its geometric middles, and λ reaches ``span`` times above and below theirs.
    """

    operator: Operator
    training_operator: Operator
    sigma: float
    gamma: float
    seed: int
    span: float = 1.0

    @classmethod
    def checked(
        cls, A: Operator, *, sigma: NumberOrRange, gamma: NumberOrRange, seed: int, patch: int | None
    ) -> "Problem":
        """Refuse bad numbers, and an operator that fails `check_operator`."""
        ratios = Ratios.of(sigma, gamma)
        seed = whole_number("seed", seed, minimum=0)
        check_operator(A)
        return cls(
            A, A if patch is None else A.patch(patch).to(A.device), ratios.sigma, ratios.gamma, seed, ratios.span
        )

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
