"""Every way of taking the CT data step, at equal true error, in one run. docs/benchmarks.md explains the figures.

python -m benchmarks.data_step [--data FOLDER] [--sizes 128] [--methods dense astra] [--images 28]
"""

import argparse
import warnings
from functools import partial
from pathlib import Path

import torch

import ppm
from benchmarks.contenders import CONTENDERS, GAMMA
from benchmarks.meters import interleaved_seconds, machine
from benchmarks.race import Race, run_race
from benchmarks.standings import as_csv, plot, rows, summary
from ppm.atomic import atomic_path, write_text
from ppm.evaluation import load_images
from ppm.operators import Blur, LinearOperator, gaussian_kernel
from ppm.prox import Analytic, PoorMapWarning


def circular_blur() -> str:
    """Where a closed form exists, nothing learned can beat it."""
    A, noise = Blur(gaussian_kernel(7, 1.0), (3, 256, 256)), {"sigma": 0.01, "gamma": GAMMA}
    v, y = torch.rand(2, 1, *A.input_shape)
    maps = {"closed": Analytic(A, **noise), "spectral": ppm.fit(A, **noise)}
    t = interleaved_seconds({name: partial(F, v, y) for name, F in maps.items()})
    return (
        f"Circular blur, 256² colour: the closed form takes {1e3 * t['closed']:.1f} ms, "
        f"and the spectral map {t['spectral'] / t['closed']:.2f}× as long.\n"
    )


def save(races: list[Race], folder: Path) -> None:
    write_text(folder / "data-step.csv", as_csv([row for race in races for row in rows(race, machine())]))
    with atomic_path(folder / "error-against-time.png") as partial_file:
        plot(races, partial_file)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", type=Path, help="a folder of CT slices; by default the bundled samples")
    parser.add_argument("--sizes", type=int, nargs="+", default=[128, 256, 512])
    parser.add_argument("--sigmas", type=float, nargs="+", default=[0.01, 0.002])
    parser.add_argument("--views", type=int, default=60)
    parser.add_argument("--methods", nargs="+", choices=CONTENDERS, default=list(CONTENDERS))
    parser.add_argument("--images", type=int, default=3, help="at 128²; larger sizes take one")
    parser.add_argument("--patience", type=float, default=5.0, help="the longest call to try, in seconds")
    parser.add_argument("--rounds", type=int, default=40, help="how many turns each call is timed for")
    parser.add_argument("--output", type=Path, default=Path("outputs/benchmark"))
    options = parser.parse_args()

    def truths(A: LinearOperator) -> list[torch.Tensor]:
        images = load_images("folder" if options.data else "samples", A, root=options.data).images
        count = min(options.images if A.input_shape[-1] <= 128 else 1, len(images))
        return [images[(2 * k + 1) * len(images) // (2 * count)] for k in range(count)]

    warnings.simplefilter("ignore", PoorMapWarning)
    print(circular_blur(), flush=True)
    races = []
    for size in options.sizes:
        for sigma in options.sigmas:
            races.append(
                run_race(size, options.views, sigma, truths, options.methods, options.patience, options.rounds)
            )
            print(summary(races[-1]), flush=True)
            # After each race, so that a run that is stopped keeps what it has measured.
            save(races, options.output)
    print(f"data-step.csv and the plot are in {options.output}")


if __name__ == "__main__":
    main()
