"""One map for the range of `sweep=sigma_gamma`, against a map for each ratio alone. Both have their quick recipe.

python -m benchmarks.ranges [--pictures FOLDER] [--slices FOLDER] [--cases xct-spectral deblur-drunet_small]
"""

import argparse
import json
import time
import warnings
from functools import partial
from pathlib import Path

import torch

import ppm
from ppm.atomic import write_text
from ppm.batched import residual_nrmse
from ppm.evaluation import load_images
from ppm.evaluation.results import write_csv
from ppm.operators import Blur, LinearOperator, ParallelBeam, SuperResolution, gaussian_kernel
from ppm.prox import DeepPPM, PoorMapWarning, reference_map

SIGMAS, GAMMAS = (0.002, 0.01), (0.03, 0.08)
PAIRS = {"low": (0.002, 0.08), "middle": (0.00447, 0.049), "high": (0.01, 0.03)}
OPERATORS = {
    "deblur": partial(Blur, gaussian_kernel(7, 1.0), (3, 256, 256)),
    "sr": partial(SuperResolution, gaussian_kernel(13, 2.0), 4, (3, 256, 256)),
    "xct": partial(ParallelBeam, (1, 128, 128), 60),
}
CASES = ["xct-spectral", *(f"{operator}-drunet_small" for operator in OPERATORS)]


def trained(A: LinearOperator, path: Path, **keywords: object) -> tuple[DeepPPM, float]:
    """The map and its seconds of processor time. One that an earlier run left in ``path`` is not trained again."""
    record = path.with_suffix(".json")
    if not record.exists():
        start = time.process_time()
        ppm.fit(A, **keywords).save(path)
        write_text(record, json.dumps(time.process_time() - start))
    return ppm.load(path), json.loads(record.read_text())


@torch.no_grad()
def errors(maps: list[DeepPPM], truths: torch.Tensor, sigma: float, gamma: float) -> list[float]:
    A = maps[0].operator
    y = A(truths) + sigma * torch.randn(len(truths), *A.output_shape, generator=torch.Generator().manual_seed(0))
    v = A.initial_guess(y)
    exact = reference_map(A, sigma=sigma, gamma=gamma).solve(v, y, tol=1e-3).value
    return [float(residual_nrmse(F.with_parameters(sigma=sigma, gamma=gamma)(v, y), exact, v).mean()) for F in maps]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--pictures", type=Path, help="a folder of colour pictures; by default the bundled samples")
    parser.add_argument("--slices", type=Path, help="the same for CT")
    parser.add_argument("--cases", nargs="+", choices=CASES, default=CASES)
    parser.add_argument("--images", type=int, default=7, help="how many, evenly spaced")
    parser.add_argument("--output", type=Path, default=Path("outputs/benchmark"))
    options = parser.parse_args()
    warnings.simplefilter("ignore", PoorMapWarning)
    ppm.fit(Blur(gaussian_kernel(3, 1.0), (1, 16, 16)), sigma=1, gamma=1, model="drunet_small", steps=1)  # imports

    rows = []
    for case in options.cases:
        name, model = case.split("-")
        A, root = OPERATORS[name](), options.slices if name == "xct" else options.pictures
        images = load_images("folder" if root else "samples", A, root=root).images
        truths = torch.stack(images[:: max(1, len(images) // options.images)][: options.images])
        fit = partial(trained, A, model=model)
        ranged, seconds = fit(options.output / "maps" / f"{case}.safetensors", sigma=SIGMAS, gamma=GAMMAS)
        for place, (sigma, gamma) in PAIRS.items():
            alone, own = fit(options.output / "maps" / f"{case}-{place}.safetensors", sigma=sigma, gamma=gamma)
            one, each = errors([ranged, alone], truths, sigma, gamma)
            figures = {"ratio": sigma / gamma, "range_%": 100 * one, "alone_%": 100 * each}
            figures |= {"range_s": seconds, "alone_s": own}
            rows.append({"case": case, "images": len(truths)} | {key: f"{value:.3g}" for key, value in figures.items()})
            print(*(f"{key} {value}" for key, value in rows[-1].items()), sep=", ", flush=True)
            write_csv(options.output / "ranges.csv", rows)


if __name__ == "__main__":
    main()
