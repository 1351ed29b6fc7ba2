"""The data step beyond plain CT, at equal true error: MRI, a round CT slice, weights, and a camera.

python -m benchmarks.other_operators [--parts mri round weights camera] [--pictures FOLDER] [--slices FOLDER]
"""

import argparse
import bisect
import runpy
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import torch
from torch import Tensor

import ppm
from benchmarks.meters import interleaved_seconds, machine
from benchmarks.ranges import trained
from ppm.batched import residual_nrmse
from ppm.evaluation import load_images
from ppm.evaluation.results import write_csv
from ppm.operators import Camera, FourierParallelBeam, Operator, ParallelBeam, gaussian_kernel
from ppm.prox import Analytic, ConjugateGradient, GaussNewton, PoorMapWarning, ProximalMap

GAMMA, LEVEL = 0.05, 0.01
Row = dict[str, object]


def pictures(A: Operator, folder: Path | None, count: int) -> Tensor:
    images = load_images("folder" if folder else "samples", A, root=folder).images
    return torch.stack(images[:: max(1, len(images) // count)][:count])


def measure(A: Operator, x: Tensor, sigma: float | Tensor) -> Tensor:
    return A(x) + sigma * torch.randn(len(x), *A.output_shape, generator=torch.Generator().manual_seed(0))


def fewest_steps(error: Callable[[int], float]) -> int | None:
    """To the level, or None if 128 are too few."""
    enough = next((2**power for power in range(8) if error(2**power) <= LEVEL), None)
    return enough and bisect.bisect_left(range(enough), True, enough // 2 + 1, key=lambda steps: error(steps) <= LEVEL)


def race(A: Operator, truth: Tensor, sigma: float, models: dict[str, dict], weights: Tensor | None) -> Iterator[Row]:
    """Each model, by the keywords of ``ppm.fit``, and our CG: the steps and the time to a true 1 % on one image."""
    y = measure(A, truth, sigma if weights is None else sigma / weights.sqrt())
    v, plain = A.initial_guess(y), ConjugateGradient(A, sigma=sigma, gamma=GAMMA)
    exact = plain.solve(v.double(), y.double(), tol=1e-6, weights=weights).value

    def call(F: ProximalMap, steps: int) -> Tensor:
        is_plain = steps == 1 and F is not plain and weights is None
        return F(v, y) if is_plain else F.descend(v, y, steps, weights=weights)

    def error(F: ProximalMap, steps: int) -> float:
        return float(residual_nrmse(call(F, steps), exact, v))

    rows, calls = {}, {}
    for name, keywords in {"our CG": None, **models}.items():
        start = time.perf_counter()
        F = plain if keywords is None else ppm.fit(A, sigma=sigma, gamma=GAMMA, **keywords)
        set_up = time.perf_counter() - start
        label, steps = name if F is plain else f"{name}: {F.network.name}", fewest_steps(partial(error, F))
        rows[label] = {"error_%": 100 * error(F, 1), "steps": steps, "set_up_s": set_up}
        if steps:
            calls[label] = partial(call, F, steps)
    seconds = interleaved_seconds(calls)
    for label, figures in rows.items():
        if label in seconds:
            figures |= {"ms": 1e3 * seconds[label], "times_faster": seconds["our CG"] / seconds[label]}
        yield {"sigma": sigma, "method": label, **figures}


MODELS = {"default": {}, "untrained": {"model": "spectral", "steps": 0}}


def mri(options: argparse.Namespace) -> Iterator[Row]:
    A = runpy.run_path(str(Path(__file__).parents[1] / "examples" / "multicoil_mri.py"))["mri_operator"]()
    magnitude = pictures(FourierParallelBeam((1, 128, 128), 4), options.slices, 1)
    truth = torch.cat([magnitude * 0.8, magnitude * 0.6], dim=1)
    for sigma in (0.01, 0.002):
        yield from race(A, truth, sigma, MODELS, None)


def round_slice(options: argparse.Namespace) -> Iterator[Row]:
    A = FourierParallelBeam((1, 256, 256), 180, 256, circle=True)
    for sigma in (0.01, 0.002):
        yield from race(A, pictures(A, options.slices, 1), sigma, MODELS, None)


def weighted(options: argparse.Namespace) -> Iterator[Row]:
    """The weights fall by 50 from the air to the thickest ray, as photon counts do, and their mean is 1."""
    for kind in (ParallelBeam, FourierParallelBeam):
        A = kind((1, 128, 128), 60)
        truth = pictures(A, options.slices, 1)
        weights = 50 ** -(A(truth) / A(truth).max())
        for row in race(A, truth, 0.002, {"default": {}}, weights / weights.mean()):
            yield row | {"method": f"{row['method']}, {kind.__name__}"}


def camera(options: argparse.Namespace) -> Iterator[Row]:
    """At v = y. Gauss–Newton gets the quickest of its settings that is as accurate as the network's one call."""
    A, noise = Camera(gaussian_kernel(7, 1.0), (3, 256, 256)), {"sigma": 0.01, "gamma": GAMMA}
    F, set_up = trained(A, options.output / "maps" / "camera.safetensors", **noise)
    y = measure(A, 0.9 * pictures(A, options.pictures, options.images), 0.01)
    exact = torch.cat([GaussNewton(A, **noise).solve(one, one).value for one in y.split(1)])

    def error(call: Callable[[Tensor, Tensor], Tensor]) -> float:
        return 100 * float(residual_nrmse(torch.cat([call(one, one) for one in y.split(1)]), exact, y).mean())

    methods: dict[str, Callable] = {"default: gated": F, "the linear closed form": Analytic(A.blur, **noise)}
    errors = {name: error(call) for name, call in methods.items()}
    for precondition, inner in ((False, 4), (False, 6), (True, 2), (True, 3)):
        G = GaussNewton(A, **noise, inner_steps=inner, precondition=precondition)
        for rounds in range(2, 9):
            if (reached := error(call := partial(G.descend, steps=rounds))) <= errors["default: gated"]:
                name = f"Gauss–Newton, {rounds} rounds of {inner}{', preconditioned' * precondition}"
                methods[name], errors[name] = call, reached
                break
    seconds = interleaved_seconds({name: partial(call, y[:1], y[:1]) for name, call in methods.items()}, rounds=15)
    baseline = min(time for name, time in seconds.items() if name.startswith("Gauss"))
    for name in methods:
        figures = {"error_%": errors[name], "ms": 1e3 * seconds[name], "times_faster": baseline / seconds[name]}
        yield {"sigma": 0.01, "method": name, **figures} | ({"set_up_s": set_up} if methods[name] is F else {})


def main() -> None:
    parts = {"mri": mri, "round": round_slice, "weights": weighted, "camera": camera}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--pictures", type=Path, help="a folder of colour pictures; by default the bundled samples")
    parser.add_argument("--slices", type=Path, help="the same for CT")
    parser.add_argument("--images", type=int, default=10, help="for the camera, evenly spaced")
    parser.add_argument("--output", type=Path, default=Path("outputs/benchmark"))
    options = parser.parse_args()
    warnings.simplefilter("ignore", PoorMapWarning)
    rows = []
    for part in options.parts:
        with torch.no_grad():
            for found in parts[part](options):
                row = {key: f"{value:.3g}" if isinstance(value, float) else value for key, value in found.items()}
                print(part, *(f"{key} {value}" for key, value in row.items()), sep=", ", flush=True)
                rows.append({"machine": machine(), "problem": part} | row)
        write_csv(options.output / "other-operators.csv", rows)


if __name__ == "__main__":
    main()
