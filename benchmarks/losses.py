"""What the true error and coloured noise do for the small DRUNet, on the three published operators.

python -m benchmarks.losses [--steps 600] [--pictures FOLDER] [--slices FOLDER]
"""

import argparse
import time
import warnings
from pathlib import Path

import ppm
from benchmarks.meters import machine
from benchmarks.other_operators import measure, pictures
from ppm.batched import residual_nrmse
from ppm.evaluation.results import write_csv
from ppm.operators import Blur, ParallelBeam, SuperResolution, gaussian_kernel
from ppm.prox import PoorMapWarning, reference_map

NOISE = {"sigma": 0.01, "gamma": 0.05}
CHOICES = [("published", "white"), ("error", "white"), ("error", "coloured")]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--steps", type=int, default=600)
    parser.add_argument("--pictures", type=Path, help="a folder of colour pictures; by default the bundled samples")
    parser.add_argument("--slices", type=Path, help="the same for CT")
    parser.add_argument("--output", type=Path, default=Path("outputs/benchmark"))
    options = parser.parse_args()
    warnings.simplefilter("ignore", PoorMapWarning)
    problems = {
        "deblur": (Blur(gaussian_kernel(7, 1.0), (3, 256, 256)), options.pictures),
        "sr": (SuperResolution(gaussian_kernel(13, 2.0), 4, (3, 256, 256)), options.pictures),
        "xct": (ParallelBeam((1, 128, 128), 60), options.slices),
    }
    rows = []
    for name, (A, folder) in problems.items():
        y = measure(A, pictures(A, folder, 3), NOISE["sigma"])
        v = A.initial_guess(y)
        exact = reference_map(A, **NOISE)(v, y)
        for loss, noise in CHOICES:
            start = time.process_time()
            F = ppm.fit(A, **NOISE, model="drunet_small", steps=options.steps, loss=loss, noise=noise)
            row = {"operator": name, "loss": loss, "noise": noise, "steps": options.steps}
            row["processor_s_to_fit"] = f"{time.process_time() - start:.3g}"
            row["on_noise_%"] = f"{100 * F.one_call_error:.3g}"
            row["on_pictures_%"] = f"{100 * residual_nrmse(F(v, y), exact, v).mean():.3g}"
            print(*(f"{key} {value}" for key, value in row.items()), sep=", ", flush=True)
            rows.append({"machine": machine()} | row)
            write_csv(options.output / "losses.csv", rows)


if __name__ == "__main__":
    main()
