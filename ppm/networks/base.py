"""What a network says about itself. Ours and a user's come in by this one class."""

import inspect
import math
from collections.abc import Callable, Hashable, Mapping
from functools import cached_property, partial
from typing import Any, ClassVar, Literal, Self

import torch
from torch import Tensor, nn

from ppm.batched import Images, Measurements, PerImage
from ppm.errors import InputError
from ppm.krylov import Inverse, Side
from ppm.operators import LinearOperator

MARGIN = 1.1
"""Training draws λ a little past both ends of a range, so that they are not the edge of what the network has seen."""


class Network(nn.Module):
    """An approximate inverse, on either side of

        h = (AᵀA + λI)⁻¹ Aᵀr = Aᵀ (AAᵀ + λI)⁻¹ r,        r = y − A v.

    On the image side ``forward(z)`` stands in for the first inverse, and on the measurement side ``forward(r)`` for the
    second. A subclass writes ``forward``, and sets those of the attributes below that differ.

    Written as ``forward(z, lam)``, it is also told λ, as a tensor of shape (batch,). Only then can it train for a range
    of σ/γ, in which it serves each λ from ``lam / span`` to ``lam * span``. Those two are set when it is built for an
    operator.
    """

    name: str
    """What tables and messages call it; by default the name of the class."""
    side: Side = "image"
    symmetric: bool = False
    """Whether it is linear and symmetric, so that CG needs to remember only its last direction."""
    both_sides: bool = False
    """Whether it has an `other_side`, which serves one call only. ``forward`` alone is the preconditioner."""
    exact: bool = False
    """Whether set-up alone has made the network exact, so that training could only harm it."""
    operators: ClassVar[Literal["linear", "nonlinear", "any"]] = "any"
    """The operators that it is for. Of a nonlinear one, A above is the Jacobian at v."""
    trains_on_patches: ClassVar[bool] = True
    """Whether its weights suit any size of image, so that a recipe's ``patch`` applies."""
    takes_bf16: ClassVar[bool | None] = None
    """Whether it trains in bf16 and channels-last where they pay. With None, bf16 is used only if asked for by name."""
    recipe: ClassVar[Mapping[str, Any]] = {}
    """The fields in which its quick `ppm.training.Recipe` differs from the default."""
    range_recipe: ClassVar[Mapping[str, Any]] = {"loss": "energy"}
    """Further changes for a range, where the published loss would give the hardest ratio the least of the gradient."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        cls.name = vars(cls).get("name", cls.__name__)

    def __init__(self, lam: float = 1.0, span: float = 1.0) -> None:
        super().__init__()
        self.lam, self.span = lam, span

    @classmethod
    def for_operator(cls, A: Any, lam: float, *arguments: Any, **options: Any) -> "Network":
        """A fresh network for A at this λ. Override it to size or start a network from the operator."""
        return cls(*arguments, **options)

    @classmethod
    def restored(cls, settings: dict[str, Any]) -> "Network":
        """The network of these `settings`, without its weights."""
        return cls(**settings)

    def exact_at(self, lam: float) -> bool:
        """Whether ``at(lam)`` is the true inverse."""
        return self.exact and self.serves(lam)

    @property
    def learns(self) -> bool:
        """Whether training has anything to add."""
        return not self.exact

    @cached_property
    def lambda_argument(self) -> inspect.Parameter | None:
        """The ``lam`` of ``forward``, if it has one."""
        return inspect.signature(self.forward).parameters.get("lam")

    def serves(self, lam: float) -> bool:
        return abs(math.log(lam / self.lam)) <= math.log(self.span) + 1e-6

    def answer(self, A: Any, v: Images | None, y: Measurements, lam: float | PerImage) -> Images:
        """h ≈ F(v; y) − v. For a linear A, a v of None stands for zero and saves applying A."""
        Av, J = (0, A) if v is None else A.linearized(v)
        return self.correction(J, y if v is None else y - Av, lam)

    def correction(self, A: LinearOperator, r: Measurements, lam: float | PerImage | None = None) -> Images:
        """h, for one Aᵀ and one pass through the network."""
        if self.side == "image":
            return self.image_correction(A, A.adjoint(self.other_side(r, lam)), lam)
        return self.dual_correction(A, A.adjoint(self.at(self.lam if lam is None else lam)(r)), lam)

    def other_side(self, b: Tensor, lam: float | PerImage | None) -> Tensor:
        """What one call does to r before Aᵀ on the image side, or to h after it on the measurement side."""
        return b

    def dual_correction(self, A: LinearOperator, h: Images, lam: float | PerImage | None = None) -> Images:
        """h from Aᵀu, on the measurement side."""
        return self._confined(A, self.other_side(h, lam)) if self.both_sides else h

    def image_correction(self, A: LinearOperator, z: Images, lam: float | PerImage | None = None) -> Images:
        """h from z = Aᵀr, on the image side."""
        return self._confined(A, self.at(self.lam if lam is None else lam)(z))

    @staticmethod
    def _confined(A: LinearOperator, h: Images) -> Images:
        return h if (support := A.support(h)) is None else h * support

    def at(self, lam: float | PerImage) -> Inverse:
        """``solve``, brought as near to the inverse at another λ as the network allows."""
        argument = self.lambda_argument
        if argument is None or (self.span == 1 and argument.default is not argument.empty):
            return self.solve
        return partial(self._solve_at, self.each(lam))

    def _solve_at(self, lam: PerImage, b: Tensor) -> Tensor:
        return self.solve(b, lam=lam.expand(len(b)))

    def solve(self, b: Tensor, **told: Any) -> Tensor:
        """``forward`` in the precision of the weights, with the result in that of ``b``."""
        return self(b.to(self.dtype), **told).to(b.dtype)

    def each(self, lam: float | PerImage | None) -> PerImage:
        """λ as a tensor beside the weights, with one entry or one for each image."""
        device = next(self.parameters()).device
        return torch.as_tensor(self.lam if lam is None else lam, dtype=self.dtype, device=device).reshape(-1)

    def place(self, lam: float | PerImage | None) -> PerImage:
        """Where λ lies in the range, from −1 to 1."""
        return ((self.each(lam) / self.lam).log() / (math.log(self.span) or math.inf)).clamp(-MARGIN, MARGIN)

    @cached_property
    def dtype(self) -> torch.dtype:
        return next(self.parameters()).dtype.to_real()

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Weights stay in float32 at least, as operators do: an inverse magnifies rounding, and FFTs refuse less."""

        def convert(tensor: Tensor) -> Tensor:
            result = fn(tensor)
            return tensor.to(result.device) if result.is_floating_point() and result.element_size() < 4 else result

        vars(self).pop("dtype", None)
        with torch.inference_mode(False):
            return super()._apply(convert, recurse)

    def start_from(self, weights: Mapping[str, Tensor]) -> None:
        """Take the weights of a network of this kind, which may have been trained at another λ, range or size."""
        own = self.state_dict()
        for name in sorted(own.keys() | weights.keys()):
            here, there = (tuple(state[name].shape) if name in state else "missing" for state in (own, weights))
            # Between one λ and a range, the drift starts at zero or is dropped.
            if here != there and not (name.endswith("drift") and "missing" in (here, there)):
                raise InputError(
                    f"The weight {name} is {there} there, but {here} in this {self.name} network. Keep the model and "
                    "its arguments, and for a network of one image size that size too."
                )
        self.load_state_dict({name: weights.get(name, value) for name, value in own.items()})

    def settings(self) -> dict[str, Any]:
        """JSON values from which the constructor rebuilds the network, but for its weights."""
        return self.ratio_settings()

    def ratio_settings(self) -> dict[str, Any]:
        return {"lam": self.lam, "span": self.span} if self.span > 1 else {"lam": self.lam}


class LinearNetwork(Network):
    """A symmetric matrix of the operator's own size, set up from A and Aᵀ."""

    symmetric = True
    operators = "linear"
    trains_on_patches = False
    takes_bf16 = False


def new_drift(like: Tensor, span: float) -> nn.Parameter | None:
    """a, b and c of a weight that follows λ as p + a t + b t² + c t³, or nothing for a network that serves one λ."""
    return nn.Parameter(like.new_zeros(3, *like.shape)) if span > 1 else None


def drifted(drift: Tensor, t: PerImage) -> Tensor:
    """a t + b t² + c t³ at each image's `Network.place`, in orthogonal polynomials, so that no two terms compete."""
    return torch.tensordot(torch.stack([t, t**2 - 0.4, t**3 - 0.7 * t], dim=1), drift, dims=1)


class FactorCache:
    """Holds tensors derived from frozen weights, until one of their sources is changed in place, or starts to train."""

    def __init__(self) -> None:
        self._versions: list[tuple[Tensor, int]] = []
        self._values: tuple[Tensor, ...] = ()
        self._key: Hashable = None

    def values(self, key: Hashable = None) -> tuple[Tensor, ...]:
        """The tensors kept under ``key``, or none if they are out of date."""
        if key != self._key:
            return ()
        for source, version in self._versions:
            if source._version != version or source.requires_grad:
                return ()
        return self._values

    def make(
        self, derive: Callable[[], tuple[Tensor, ...]], sources: list[Tensor], key: Hashable = None
    ) -> tuple[Tensor, ...]:
        # An inference tensor has no version to watch.
        if any(source.requires_grad or source.is_inference() for source in sources):
            self._versions, self._values = [], ()
            return derive()
        # What is made in inference mode could not take part in a later backward pass.
        with torch.inference_mode(False):
            self._values, self._key = derive(), key
        self._versions = [(source, source._version) for source in sources]
        return self._values

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy starts empty, since its owner's weights are copies too."""
        return FactorCache, ()
