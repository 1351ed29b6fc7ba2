"""Train and run a map for a large scan, and report the peak memory of the whole process.

python -m benchmarks.large_ct [--size 512] [--views 720] [--steps 20]
"""

import argparse
import resource
import time

import torch

import ppm
from ppm.batched import residual_nrmse
from ppm.evaluation import load_images
from ppm.operators import ParallelBeam
from ppm.prox import ConjugateGradient


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    for name, default in (("size", 512), ("views", 720), ("steps", 20)):
        parser.add_argument(f"--{name}", type=int, default=default)
    options = parser.parse_args()
    start = time.perf_counter()

    def report(what: str) -> None:
        nonlocal start
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
        print(f"{time.perf_counter() - start:6.1f} s, peak {peak:.2f} GB: {what}", flush=True)
        start = time.perf_counter()

    A = ParallelBeam((1, options.size, options.size), options.views)
    report(f"built {A}")
    F = ppm.fit(A, sigma=0.01, gamma=0.05, steps=options.steps)
    report(f"set up, and trained for {options.steps} steps")
    truth = load_images("samples", A).images[-1][None]
    y = A(truth) + 0.01 * torch.randn(1, *A.output_shape, generator=torch.Generator().manual_seed(0))
    v = A.initial_guess(y)
    for name, solver in (("the network", F), ("plain CG", ConjugateGradient(A, sigma=0.01, gamma=0.05))):
        solution = solver.solve(v, y, tol=1e-3)
        report(f"{name} took {int(solution.iterations)} steps to a bound of {float(solution.error_bound):.3%}")
    report(f"one call is {float(residual_nrmse(F(v, y), solution.value, v)):.1%} off")


if __name__ == "__main__":
    main()
