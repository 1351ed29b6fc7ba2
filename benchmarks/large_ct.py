"""The Fourier operator on large scans: building it, A, Aᵀ and AᵀA, beside ASTRA's model.

python -m benchmarks.large_ct [--size 512] [--views 720] [--no-matrix] [--reconstruct]
"""

import argparse
import resource
import time
from functools import partial

import torch

import ppm
from benchmarks.contenders import astra_calls
from benchmarks.meters import cost, interleaved_seconds, machine
from ppm.batched import nrmse
from ppm.evaluation import load_images
from ppm.operators import FourierParallelBeam, ParallelBeam

# ASTRA's CPU calls take a minute for the largest scans, so they are timed on some views and scaled.
_SAMPLED_VIEWS = 30


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--size", type=int, default=512)
    parser.add_argument("--views", type=int, default=720)
    parser.add_argument("--no-matrix", action="store_true", help="leave out ParallelBeam, which builds slowly")
    parser.add_argument("--reconstruct", action="store_true", help="also time ppm.reconstruct, with 1 %% noise")
    options = parser.parse_args()
    shape = (1, options.size, options.size)

    with cost() as building:
        A = FourierParallelBeam(shape, options.views)
    print(f"{A} on {machine()}\nbuilt in {building.seconds:.2f} s, with {building.peak_bytes / 1e9:.2f} GB")
    x = load_images("samples", A).images[-1][None]
    y = A(x)
    calls = {"A": partial(A, x), "Aᵀ": partial(A.adjoint, y), "AᵀA": partial(A.normal, x)}
    if not options.no_matrix:
        with cost() as building:
            B = ParallelBeam(shape, options.views, scale=A.scale)
        print(f"{B} built in {building.seconds:.1f} s, with {building.peak_bytes / 1e9:.2f} GB")
        calls["AᵀA by ParallelBeam"] = partial(B.normal, x)
    seconds = interleaved_seconds(calls, rounds=10)

    every = max(1, options.views // _SAMPLED_VIEWS)
    sample = astra_calls(ParallelBeam(shape, A.angles[::every], scale=A.scale, backend="matrix_free"))
    start = time.perf_counter()
    sample.adjoint(expected := sample(x))
    seconds["AᵀA by ASTRA's calls"] = (time.perf_counter() - start) * options.views / expected.shape[2]
    for name, time_taken in seconds.items():
        print(f"{1e3 * time_taken:10.1f} ms {time_taken / seconds['AᵀA']:7.1f}×  {name}")
    print(f"The projection of a slice is {float(nrmse(y[:, :, ::every], expected)):.2%} from ASTRA's.")
    if options.reconstruct:
        noisy = y + 0.01 * y.max() * torch.randn(y.shape, generator=torch.Generator().manual_seed(0))
        with cost() as whole:
            result = ppm.reconstruct(A, noisy)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
        error = nrmse(result.value, x).item()
        print(f"ppm.reconstruct: {whole.seconds:.1f} s, {error:.1%} off; the process peaks at {peak:.1f} GB.")


if __name__ == "__main__":
    main()
