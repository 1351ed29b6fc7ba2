"""What an evaluation measures, and the seeded measurements that every method sees."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch

from ppm.batched import Images, Measurements, nrmse
from ppm.checks import positive_number, whole_number
from ppm.errors import InputError
from ppm.evaluation.image_sets import ImageSet
from ppm.operators import Operator
from ppm.precision import full_precision
from ppm.prox import ProximalMap
from ppm.reconstruction import Agent

METHODS = ("analytic", "gauss_newton", "cg", "gd", "ppm", "ppm_refined", "ppm_warm", "cg_warm")
# This many images are kept for the figures.
EXAMPLES = 3


class Case(NamedTuple):
    """A batch of one: y = A truth + σw, and the operator's first guess from y."""

    truth: Images
    y: Measurements
    start: Images


class Example(NamedTuple):
    """One test image, and what the reference map and the learned map made of it.

    ``errors`` has the NRMSE against the truth of ``start``, ``reference`` and ``learned``, and as ``gap`` the learned
    map's error against the reference.
    """

    name: str
    truth: np.ndarray
    y: np.ndarray
    start: np.ndarray
    reference: np.ndarray
    learned: np.ndarray
    errors: dict[str, float]

    @staticmethod
    def arrays(A: Operator, case: Case, reference: Images, learned: Images, gap: float) -> dict[str, np.ndarray]:
        """What `of` needs, in a form that can be stored."""
        images = {**case._asdict(), "reference": reference, "learned": learned}
        errors = [float(nrmse(A.visible(images[key]), A.visible(case.truth))) for key in Example._fields[3:6]]
        return {key: batch[0].cpu().numpy().copy() for key, batch in images.items()} | {
            "errors": np.array([*errors, gap])
        }

    @classmethod
    def of(cls, name: str, arrays: Mapping[str, np.ndarray]) -> "Example":
        errors = dict(zip([*cls._fields[3:6], "gap"], arrays["errors"].tolist(), strict=True))
        truth, y, start, reference, learned = (arrays[key] for key in cls._fields[1:6])
        return cls(name, truth, y, start, reference, learned, errors)


@dataclass(frozen=True)
class Protocol:
    """What to measure: single calls of each method, and MACE with each method as its data step.

    Each image x gives one measurement y = Ax + σw, computed without TF32. The noise w depends only on ``seed`` and the
    image's position, so every method sees the same y.

    The methods are ``analytic``, ``gauss_newton``, ``cg``, ``gd`` (with exact line search), ``ppm``, ``ppm_refined``,
    ``ppm_warm`` and ``cg_warm``. The reference and ``ppm`` always take part, and a method that the operator lacks is
    left out. The reference is the closed form, or else CG to a true residual of 1e-6. For a nonlinear operator it is
    Gauss–Newton, which ``cg_warm`` then uses too.

    Attributes:
        images: The test set, as `load_images` gives it.
        prior: MACE's denoiser: any function from a batch of images to another of that shape. None leaves MACE out.
        seed: Of the measurement noise.
        methods: The methods to compare in single calls.
        mace_methods: The methods to compare in MACE. Each costs one call of the prior per image and iteration.
        mace_images: How many of the first images go through MACE; None is all, and 0 leaves MACE out.
        mace_iterations: The length of MACE's Mann iteration.
        mace_rho: That iteration's step ρ.
        mace_data_weight: The data step's weight μ. The prior has 1 − μ.
        rtol: The relative residual at which ``cg`` and ``gd`` stop, unless they are the reference.
        max_iter: Their most steps.
        refine_tol: The Res-NRMSE to which ``ppm_refined`` is certified.
        warm_steps: Steps in each call of ``ppm_warm`` and ``cg_warm``.
        sigma: The noise of the test measurements, if it is not the σ that the map assumes.

    Raises:
        InputError: If a method is unknown, or a number is out of its range.
    """

    images: ImageSet
    prior: Agent | None = None
    seed: int = 0
    methods: Sequence[str] = ("analytic", "cg", "gd", "ppm", "ppm_refined")
    mace_methods: Sequence[str] = METHODS
    mace_images: int | None = None
    mace_iterations: int = 10
    mace_rho: float = 0.5
    mace_data_weight: float = 0.5
    rtol: float = 1e-6
    max_iter: int = 50
    refine_tol: float = 0.01
    warm_steps: int = 1
    sigma: float | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.images, ImageSet):
            raise InputError(f"images must be an ImageSet, as load_images gives, not {type(self.images).__name__}.")
        for key in ("methods", "mace_methods"):
            names = getattr(self, key)
            if not isinstance(names, list | tuple) or not all(name in METHODS for name in names):
                raise InputError(f"eval.{key} must be a list from [{','.join(METHODS)}], but it is {names!r}.")
        for key in ("mace_iterations", "max_iter", "warm_steps"):
            whole_number(f"eval.{key}", getattr(self, key))
        for key in ("mace_rho", "mace_data_weight", "rtol", "refine_tol"):
            if positive_number(f"eval.{key}", getattr(self, key)) >= 1:
                raise InputError(f"eval.{key} must be below 1, but it is {getattr(self, key)}.")
        whole_number("seed", self.seed, minimum=0)
        if self.sigma is not None:
            positive_number("eval.sigma", self.sigma)
        if self.mace_images is not None:
            whole_number("eval.mace_images", self.mace_images, minimum=0)

    @property
    def mace_count(self) -> int:
        return 0 if self.prior is None else len(self.images.images[: self.mace_images])

    @property
    def prior_name(self) -> str | None:
        """The prior in one line, which is the same in every process."""
        if self.prior is None:
            return None
        text = getattr(self.prior, "__name__", repr(self.prior))
        return type(self.prior).__name__ if re.search(r"\n| at 0x", text) else text

    @full_precision()
    def problem(self, F: ProximalMap, index: int) -> Case:
        """Measure one image."""
        A = F.operator
        truth = self.images.images[index][None].to(A.device)
        y = A(truth) + (self.sigma or F.sigma) * self.noise((1, *A.output_shape), index).to(truth)
        return Case(truth, y, A.initial_guess(y))

    @full_precision()
    def responses(self, F: ProximalMap) -> dict[str, torch.Tensor]:
        """What the operator makes of noise, by which a later evaluation knows it again."""
        A = F.operator
        x = self.noise((1, *A.input_shape), 0, stream=2).to(A.device)
        y = A.probe(x)
        return {"forward": y, "start": A.initial_guess(y), "visible": A.visible(x)}

    def noise(self, shape: Sequence[int], index: int, stream: int = 0) -> torch.Tensor:
        """Standard normal noise for one image, which depends neither on the device nor on other draws."""
        generator = np.random.default_rng([self.seed, index, stream])
        return torch.from_numpy(generator.standard_normal(tuple(shape), dtype=np.float32))
