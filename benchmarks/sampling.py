"""How far the error bars of ppm.sample can be trusted, and what its map saves beside CG.

python -m benchmarks.sampling [--parts calibration speed] [--images 4] [--prior learned] [--data FOLDER]

The sampler's constants were chosen on other pictures than these.
"""

import argparse
import itertools
import os
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

import ppm
from benchmarks.meters import clocked, machine
from ppm.batched import residual_nrmse
from ppm.evaluation import load_images
from ppm.evaluation.results import write_csv
from ppm.io import read_kernel
from ppm.krylov import KrylovMethod
from ppm.operators import Blur, LinearOperator, ParallelBeam, SuperResolution, gaussian_kernel
from ppm.pipeline import Sampler
from ppm.prox import ConjugateGradient, ConvergenceWarning

PICTURE = (3, 96, 96)
# The operator, the folder of its truths, and the noise.
PROBLEMS = {
    "camera shake": (lambda data: Blur(read_kernel(data / "kernels/Levin09.mat", 0), PICTURE), "div2k", 0.03),
    "super-resolution": (lambda _: SuperResolution(gaussian_kernel(7, 1.0), 2, PICTURE), "div2k", 0.01),
    "sparse-view CT": (lambda _: ParallelBeam((1, 128, 128), 32), "lidc", 0.001),
}
PROBABILITIES, WINDOW = (0.5, 0.9, 0.99), 5
ACCURACIES = (0.01, 0.05, 0.25)


def measured(name: str, data: Path, count: int) -> tuple[LinearOperator, Tensor, Tensor]:
    """A, evenly spaced truths, and their y."""
    make, folder, sigma = PROBLEMS[name]
    images = load_images("folder", A := make(data), root=data / folder).images
    truths = torch.stack(images[2 :: max(1, len(images) // count)][:count])
    return A, truths, A(truths) + sigma * torch.randn(len(truths), *A.output_shape, generator=torch.manual_seed(0))


def psnr(x: Tensor, truths: Tensor) -> float:
    return float(-10 * (x - truths).square().flatten(1).mean(1).log10().mean())


def local_rms(x: Tensor) -> Tensor:
    return avg_pool2d(x.square().mean(1, keepdim=True), WINDOW, stride=1).sqrt().flatten(1)


def correlation(a: Tensor, b: Tensor) -> float:
    return float(torch.corrcoef(torch.stack([a.flatten(), b.flatten()]))[0, 1])


def percent_inside(low: Tensor, high: Tensor, truths: Tensor) -> Tensor:
    return 100 * ((low <= truths) & (truths <= high)).flatten(1).float().mean(1)


def calibration(name: str, data: Path, count: int, prior: str, knows_sigma: bool) -> dict[str, Any]:
    """Each image is sampled on its own and at the defaults."""
    options = {"prior": prior, "sigma": PROBLEMS[name][2] if knows_sigma else None}
    A, truths, ys = measured(name, data, count)
    with tempfile.TemporaryDirectory() as cache:
        posteriors = [ppm.sample(A, y, cache=cache, **options) for y in ys]
    mean, std = (torch.stack([getattr(one, field) for one in posteriors]) for field in ("mean", "std"))
    row: dict[str, Any] = {"problem": name, "prior": prior, "images": len(truths)}
    row["sigma"] = "given" if knows_sigma else "estimated"
    row["sigma_over_true"] = sum(one.sigma for one in posteriors) / len(truths) / PROBLEMS[name][2]
    inside = {
        p: percent_inside(*map(torch.stack, zip(*(one.interval(p) for one in posteriors), strict=True)), truths)
        for p in PROBABILITIES
    }
    row |= {f"inside_{100 * p:g}_%": float(share.mean()) for p, share in inside.items()}
    row |= {"inside_90_least_%": float(inside[0.9].min()), "inside_90_most_%": float(inside[0.9].max())}
    row["inside_1.645_std_%"] = float(percent_inside(mean - 1.645 * std, mean + 1.645 * std, truths).mean())
    spread, error = local_rms(std), local_rms(mean - truths)
    row["correlation"] = correlation(spread, error)
    row["correlation_within_an_image"] = sum(map(correlation, spread, error)) / len(truths)
    plain = torch.stack([ppm.reconstruct(A, y, **options).value for y in ys])
    return row | {"mean_dB": psnr(mean, truths), "reconstruct_dB": psnr(plain, truths)}


class TunedCG(ConjugateGradient):
    """For each γ, the side and the fewest steps that reach a true Res-NRMSE, found when that γ is first met.

    After one untimed run it pays neither for that search nor for any test of convergence.
    """

    def __init__(self, exact: ppm.prox.ProximalMap, accuracy: float) -> None:
        super().__init__(exact.operator, sigma=1.0, gamma=1.0)
        self.exact, self.accuracy, self.side = exact, accuracy, "image"
        self.plans: dict[float, tuple[int, str]] = {}

    def descend(self, v: Tensor, y: Tensor, steps: int, *, weights: Tensor | None = None) -> Tensor:
        if self.gamma not in self.plans:
            reference = self.exact.with_parameters(sigma=self.sigma, gamma=self.gamma).solve(v, y, tol=1e-3).value
            # Each γ is smaller than the last, and needs no more steps.
            most = min((steps for steps, _ in self.plans.values()), default=None)
            reaches = partial(self._reaches, v, y, reference)
            self.plans[self.gamma] = min((_fewest(partial(reaches, side), most), side) for side in _SIDES)
        steps, self.side = self.plans[self.gamma]
        return super().descend(v, y, steps)

    def _reaches(self, v: Tensor, y: Tensor, reference: Tensor, side: str, steps: int) -> bool:
        self.side = side
        return bool(residual_nrmse(super().descend(v, y, steps), reference, v).mean() <= self.accuracy)

    def _method(self, A: LinearOperator) -> KrylovMethod:
        return KrylovMethod(self.side)


_SIDES = ("image", "measurement")


def _fewest(is_enough: Callable[[int], bool], guess: int | None) -> int:
    low, high = 0, next(steps for steps in ((guess or 8) * 2**k for k in itertools.count()) if is_enough(steps))
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if is_enough(middle) else (middle, high)
    return high


def timed(call: Callable[[], Any]) -> tuple[Any, float]:
    """With one thread it is processor time, which other work on the machine hardly disturbs."""
    return clocked(call, time.process_time if torch.get_num_threads() == 1 else time.perf_counter)


def speed(data: Path, prior: str) -> list[dict[str, Any]]:
    """The same chains with the same noise, on our map and on CG. The map is exact, so CG is run at three accuracies."""
    A, truth, y = measured("sparse-view CT", data, 1)
    ppm.sample(A, y, count=2, levels=2, prior=prior, model="spectral")  # fills the operator's caches
    sampler, set_up = timed(lambda: Sampler(A, y, prior=prior, sigma=PROBLEMS["sparse-view CT"][2]))
    ours, seconds = timed(lambda: sampler(y))

    def row(method: str, posterior: Any, took: float, steps: float) -> dict[str, Any]:
        apart = (posterior.samples - ours.samples).square().mean().sqrt() / ours.std.square().mean().sqrt()
        return {
            "method": method,
            "steps_per_draw": steps,
            "seconds": took,
            "times_ours": took / seconds,
            "times_ours_with_set_up": took / (seconds + set_up),
            "samples_apart_over_spread": float(apart),
            "mean_dB": psnr(posterior.mean, truth),
            "inside_90_%": float(percent_inside(*posterior.interval(0.9), truth)),
            "machine": machine(),
        }

    rows = [row(sampler.assumed["map"], ours, seconds, 1.0)]
    for accuracy in ACCURACIES:
        cg = TunedCG(sampler.map, accuracy)
        on_cg = partial(ppm.sample, A, y, prior=prior, settings=sampler.settings, map=cg, steps=cg.warm_steps)
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            on_cg(count=2)
            posterior, took = timed(on_cg)
        steps = sum(steps for steps, _ in cg.plans.values()) / len(cg.plans)
        rows.append(row(f"CG to {accuracy:.0%}", posterior, took, steps))
    return rows


def keep(path: Path, rows: list[dict[str, Any]]) -> None:
    rows = [{key: f"{value:.4g}" if isinstance(value, float) else value for key, value in row.items()} for row in rows]
    for row in rows:
        print(*(f"{key} {value}" for key, value in row.items()), sep=", ", flush=True)
    write_csv(path, rows)


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", type=Path, default=Path(os.environ.get("PPM_TEST_DATA", "../shared/data")))
    parser.add_argument("--parts", nargs="+", choices=("calibration", "speed"), default=("calibration", "speed"))
    parser.add_argument("--images", type=int, default=4, help="how many for each problem")
    parser.add_argument("--prior", default="learned")
    parser.add_argument("--output", type=Path, default=Path("outputs/benchmark"))
    options = parser.parse_args()
    if "calibration" in options.parts:
        # Few views make a rough sinogram, whose noise is overestimated.
        cases = [*((name, True) for name in PROBLEMS), ("sparse-view CT", False)]
        rows = [calibration(name, options.data, options.images, options.prior, known) for name, known in cases]
        keep(options.output / "sampling.csv", rows)
    if "speed" in options.parts:
        keep(options.output / "sampling-speed.csv", speed(options.data, options.prior))


if __name__ == "__main__":
    main()
