"""Volumes: the cone beam beside mbirtorch, 3-D deconvolution beside Richardson–Lucy, and what training buys.

python -m benchmarks.cone [projector] [brain] [bars] [map] [growth]

The last part gives the time and the peak memory at 119³ and 256³, from 360 views.
"""

import argparse
import csv
import multiprocessing
import os
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np
import tifffile
import torch
from torch import Tensor

import ppm
from benchmarks import phantoms
from benchmarks.meters import clocked, machine, process_peak_bytes, steadily_timed
from ppm.batched import residual_nrmse
from ppm.networks import build_network
from ppm.operators import ConeBeam
from ppm.preparation.stacks import prepare_stack
from ppm.prox import DeepPPM

DATA = Path(os.environ.get("PPM_TEST_DATA", "../shared/data")) / "volumes"
BRAIN_PEAK, SNR_DB = 0.03, (21, 24, 27)


class Row(NamedTuple):
    part: str
    method: str
    seconds: float
    measure: str
    value: float


def psnr(x: Any, truth: Any, peak: float) -> float:
    return float(10 * np.log10(peak**2 / np.mean((np.asarray(x) - np.asarray(truth)) ** 2)))


def cone(side: int, views: int, **options: Any) -> ConeBeam:
    """The geometry of brain.h5, at any size."""
    distances = {"source_distance": 3 * side, "detector_distance": 3 * side, "detector_spacing": 2}
    return ConeBeam((1, side, side, side), views, side, normalize=False, **distances, **options)


def brain_data() -> tuple[np.ndarray, np.ndarray]:
    with h5py.File(DATA / "brain.h5") as file:
        y = -np.log(file["exchange/data"][:] / file["exchange/data_white"][:]).astype(np.float32)
    return y, np.load(DATA / "brain-truth.npz")["truth"].astype(np.float32)


def peer_model(**settings: Any) -> Any:
    """mbirtorch's. Its angles and its sinogram are ours, and its volume has the slices last."""
    import mbirtorch

    model = mbirtorch.ConeBeamModel((90, 128, 128), cone(128, 90).angles.numpy(), 768, 384)
    model.set_params(delta_det_channel=2.0, delta_det_row=2.0, verbose=0, no_warning=True)
    model.auto_set_recon_geometry()
    model.set_params(recon_shape=(128, 128, 128), no_warning=True, **settings)
    return model


def projector(arguments: argparse.Namespace) -> Iterator[Row]:
    A, model, truth = cone(128, 90), peer_model(), brain_data()[1]
    x, theirs = torch.from_numpy(truth)[None, None], truth.transpose(1, 2, 0).copy()
    y, _ = A(x), A.normal(x)
    their_y = np.asarray(model.forward_project(theirs))
    model.back_project(their_y)
    apart = float(np.linalg.norm(y[0, 0].numpy() - their_y) / np.linalg.norm(their_y))
    seconds = steadily_timed(lambda: A.normal(x), arguments.clock)[1]
    yield Row("projector", "ConeBeam, A and its transpose", seconds, "% from mbirtorch", 100 * apart)
    seconds = steadily_timed(lambda: model.back_project(model.forward_project(theirs)), arguments.clock)[1]
    yield Row("projector", "mbirtorch, A and its transpose", seconds, "% from mbirtorch", 0)


def brain(arguments: argparse.Namespace) -> Iterator[Row]:
    y, truth = brain_data()
    ppm.reconstruct(cone(16, 8), y[:8, :16, :16], iterations=1)
    methods: dict[str, Callable[[], Any]] = {
        "FDK": lambda: cone(128, 90).initial_guess(torch.from_numpy(y)[None, None])[0, 0],
        "deep-ppm, 1 iteration": lambda: ppm.reconstruct(cone(128, 90), y, iterations=1).value,
        "deep-ppm": lambda: ppm.reconstruct(cone(128, 90), y).value,
    }

    def peer(snr_db: float, iterations: int = 15) -> np.ndarray:
        quiet = {"logfile_path": None, "print_logs": False, "rng": np.random.default_rng(0)}
        return np.asarray(peer_model(snr_db=snr_db).recon(y, max_iterations=iterations, **quiet)[0]).transpose(2, 0, 1)

    peer(SNR_DB[1], iterations=2)  # It compiles in its first iterations.
    methods |= {f"mbirtorch, snr_db={snr_db}": partial(peer, snr_db) for snr_db in SNR_DB}
    methods |= {f"mbirtorch, {count} iterations": partial(peer, SNR_DB[1], count) for count in (2, 6)}
    for name, method in methods.items():
        x, seconds = steadily_timed(method, arguments.clock)
        yield Row("brain", name, seconds, "PSNR", psnr(x, truth, BRAIN_PEAK))


def bars(arguments: argparse.Namespace) -> Iterator[Row]:
    y, kernel, truth = (
        torch.from_numpy(tifffile.imread(DATA / f"bars{part}.tif").astype(np.float32))
        for part in ("", "-kernel", "-truth")
    )
    kernel, quality = kernel / kernel.sum(), partial(psnr, truth=truth, peak=float(truth.max()))

    def ours(noise: str) -> Tensor:
        stack = prepare_stack(y[:, None], kernel, boundary="circular", noise=noise)
        options = {"weights": stack.weights, "least_noise": stack.least_noise, "nonnegative": True}
        return ppm.reconstruct(stack.A, stack.y, **options).value[0, 0]

    ours("auto")
    for name, noise in (("deep-ppm", "auto"), ("deep-ppm, noise=white", "white")):
        x, seconds = steadily_timed(partial(ours, noise), arguments.clock)
        yield Row("bars", name, seconds, "PSNR", quality(x))

    transfer = torch.fft.rfftn(torch.fft.ifftshift(kernel))
    back, x, seconds, done = transfer.conj().resolve_conj(), torch.full_like(y, float(y.mean())), 0.0, 0

    def richardson_lucy(count: int) -> None:
        for _ in range(count):
            blurred = torch.fft.irfftn(torch.fft.rfftn(x).mul_(transfer), y.shape).clamp_min_(1e-9)
            x.mul_(torch.fft.irfftn(torch.fft.rfftn(y / blurred).mul_(back), y.shape))

    for count in (200, 500, 1000, 3000):
        seconds, done = seconds + clocked(partial(richardson_lucy, count - done), arguments.clock)[1], count
        yield Row("bars", f"Richardson–Lucy, {count} iterations", seconds, "PSNR", quality(x))


def trained_map(arguments: argparse.Namespace) -> Iterator[Row]:
    """On a generated volume of 32³ from 24 views, as sparse for its size as brain.h5."""
    A, truth, noise = cone(32, 24), phantoms.tissue((32, 32, 32)), {"sigma": 0.1, "gamma": 0.04}
    y = A(truth) + noise["sigma"] * torch.randn(A.output_shape, generator=torch.Generator().manual_seed(0))
    v, plain = A.initial_guess(y), ppm.prox.ConjugateGradient(A, **noise)
    exact = plain.solve(v, y, tol=1e-3, max_iter=300).value
    makers: dict[str, Callable[[], Any]] = {
        "CG": lambda: plain,
        "untrained": lambda: DeepPPM(A, build_network("spectral", A, coarse=False, **noise), **noise),
        "trained": lambda: ppm.fit(A, steps=arguments.steps, **noise),
    }
    for name, make in makers.items():
        F, seconds = clocked(make, arguments.clock)
        errors = (float(residual_nrmse(F.descend(v, y, count), exact, v)) for count in range(1, 100))
        steps = next(count for count, error in enumerate(errors, start=1) if error < 0.05)
        yield Row("map", name, seconds, "steps to 5 %", steps)
        if F is not plain:
            yield Row("map", name, seconds, "Res-NRMSE of one call, %", 100 * float(residual_nrmse(F(v, y), exact, v)))


def _whole_process(side: int, arguments: argparse.Namespace) -> tuple[float, float, int]:
    A = cone(side, 360)
    y = A(phantoms.tissue((side,) * 3))
    y += 0.004 * side * torch.randn(y.shape, generator=torch.Generator().manual_seed(0))
    result, seconds = clocked(lambda: ppm.reconstruct(A, y), arguments.clock)
    return seconds, process_peak_bytes() / 1e9, int(result.iterations)


def growth(arguments: argparse.Namespace) -> Iterator[Row]:
    for side in (119, 256):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            seconds, peak, iterations = pool.submit(_whole_process, side, arguments).result()
        yield Row("growth", f"{side}³ from 360 views, {iterations} iterations", seconds, "peak GB of the process", peak)


PARTS = {"projector": projector, "brain": brain, "bars": bars, "map": trained_map, "growth": growth}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", default=list(PARTS), help=", ".join(PARTS))
    parser.add_argument("--steps", type=int, default=150, help="of training")
    parser.add_argument("--processor-time", action="store_true", help="for a machine that is busy")
    parser.add_argument("--output", type=Path, default=Path("outputs/benchmark/cone.csv"))
    arguments = parser.parse_args()
    arguments.clock = time.process_time if arguments.processor_time else time.perf_counter
    warnings.simplefilter("ignore")
    where = machine() + ", processor time" * arguments.processor_time
    old = list(csv.reader(arguments.output.open(encoding="utf-8")))[1:] if arguments.output.exists() else []
    rows = [row for row in old if row[0] not in arguments.parts]
    for part in arguments.parts:
        if part in ("projector", "brain", "bars") and not DATA.is_dir():
            print(f"{part} is left out: set PPM_TEST_DATA.")
            continue
        for row in PARTS[part](arguments):
            print(f"{row.part:<10}{row.method:<36}{row.seconds:8.2f} s  {row.value:7.2f}  {row.measure}", flush=True)
            rows.append([row.part, row.method, f"{row.seconds:.3f}", row.measure, f"{row.value:.2f}", where])
        arguments.output.parent.mkdir(parents=True, exist_ok=True)
        with arguments.output.open("w", newline="", encoding="utf-8") as file:
            csv.writer(file, lineterminator="\n").writerows([[*Row._fields, "machine"], *rows])


if __name__ == "__main__":
    main()
