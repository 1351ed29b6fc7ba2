"""Operators that vary over the image or the detector: the default map, CG, and the best untrained preconditioner.

python -m benchmarks.varying [--operators lens borders radial wedge fan] [--pictures FOLDER] [--job]
"""

import argparse
import math
import time
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

import ppm
from benchmarks.meters import interleaved_seconds, machine
from benchmarks.other_operators import GAMMA, LEVEL, Row, measure, pictures
from ppm.batched import nrmse, residual_nrmse
from ppm.evaluation.results import write_csv
from ppm.krylov import PLAIN, Descent, KrylovMethod
from ppm.networks import build_network
from ppm.operators import Blur, FanBeam, FunctionOperator, LinearOperator, ParallelBeam, gaussian_kernel
from ppm.pipeline import Reconstructor
from ppm.prox import ConjugateGradient, PoorMapWarning

NOISE, MOST_STEPS = 0.002, 100


def lens(side: int = 128) -> LinearOperator:
    """Each reading blends two of four Gaussian blurs, from 0.6 pixels in the middle to 2.6 in the corners."""
    stds, axis = torch.tensor([0.6, 1.1, 1.8, 2.6])[:, None, None], torch.linspace(-1, 1, side)
    zone = 3 * ((axis**2 + axis[:, None] ** 2) / 2).sqrt()
    blend = torch.stack([torch.relu(1 - (zone - k).abs()) for k in range(4)])
    squared = torch.fft.fftfreq(side)[:, None] ** 2 + torch.fft.rfftfreq(side) ** 2
    transfer = torch.exp(-2 * math.pi**2 * stds**2 * squared)

    def forward(x: Tensor) -> Tensor:
        return torch.fft.irfft2(transfer * torch.fft.rfft2(x)).mul(blend).sum(1, keepdim=True)

    def adjoint(y: Tensor) -> Tensor:
        return torch.fft.irfft2(torch.fft.rfft2(blend * y).mul(transfer).sum(1, keepdim=True))

    return FunctionOperator(forward, adjoint, shape=(1, side, side))


def radial(side: int = 96, spokes: int = 32, coils: int = 8) -> LinearOperator:
    """Golden-angle MRI by a ring of coils, with each sample read from the nearest point of a twice finer spectrum."""
    axis, fine = torch.linspace(-0.5, 0.5, side), 2 * side
    wires = torch.polar(torch.tensor(0.7), torch.arange(coils) * 2 * math.pi / coils)[:, None, None]
    apart = axis + 1j * axis[:, None] - wires
    fields = torch.polar(apart.abs() ** -2, apart.angle())
    fields = fields / fields.abs().square().sum(0).sqrt()
    angles, radii = torch.arange(spokes)[:, None] * math.pi * (5**0.5 - 1) / 2, torch.arange(-side, side)
    rows, columns = ((radii * part).round().long() for part in (angles.sin(), angles.cos()))
    points = (rows % fine * fine + columns % fine).flatten()
    centring = torch.tensor([1, 1j, -1, -1j])[(rows + columns) % 4]  # of the image, at a quarter of the fine grid

    def forward(x: Tensor) -> Tensor:
        spectra = torch.fft.fft2(fields * (x[:, :1] + 1j * x[:, 1:]), (fine, fine), norm="ortho")
        k = centring * spectra.flatten(2)[..., points].view(-1, coils, spokes, fine)
        return torch.cat([k.real, k.imag], dim=1)

    def adjoint(y: Tensor) -> Tensor:
        k = (centring.conj() * (y[:, :coils] + 1j * y[:, coils:])).flatten(2)
        spectra = k.new_zeros(len(y), coils, fine**2).index_add_(2, points, k).view(-1, coils, fine, fine)
        x = (fields.conj() * torch.fft.ifft2(spectra, norm="ortho")[..., :side, :side]).sum(1)
        return torch.stack([x.real, x.imag], dim=1)

    return FunctionOperator(forward, adjoint, shape=(2, side, side))


OPERATORS = {
    "lens": lens,
    "borders": lambda: Blur(gaussian_kernel(13, 2.0), (1, 128, 128), "valid"),
    "radial": radial,
    "wedge": lambda: ParallelBeam((1, 128, 128), np.deg2rad(np.linspace(-60, 60, 121))),
    "fan": lambda: FanBeam((1, 128, 128), 180, source_distance=200, detector_distance=100, detector_spacing=1.5),
}


def truths(A: LinearOperator, folder: Path | None) -> Tensor:
    grey = pictures(Blur(torch.ones(1, 1), (1, *A.input_shape[1:])), folder, 3)
    return grey if A.input_shape[0] == 1 else torch.cat([0.8 * grey, 0.6 * grey.mT], dim=1)


def iterates(A: LinearOperator, lam: float, method: KrylovMethod, v: Tensor, y: Tensor, steps: int) -> Iterator[Tensor]:
    descent = Descent(A, lam, method.side, method.right_hand_side(A, y - A(v)), method.memory)
    for _ in range(steps):
        descent.step(method.precondition)
        yield descent.h


def race(A: LinearOperator, folder: Path | None) -> Iterator[Row]:
    """CG runs on either side, and each kind of method is shown by the one that is soonest at a true 1 %."""
    noise = {"sigma": NOISE * A.norm(), "gamma": GAMMA}
    y, plain = measure(A, truths(A, folder), noise["sigma"]), ConjugateGradient(A, **noise)
    v = A.initial_guess(y)
    exact = plain.solve(v, y, tol=2e-3).value
    start = time.process_time()
    F = ppm.fit(A, **noise)
    seconds = time.process_time() - start

    methods = {("CG", "image side"): PLAIN, ("CG", "measurement side"): KrylovMethod("measurement")}
    for name in ("spectral", "bank"):
        network = build_network(name, A, **noise, **{"coarse": False} if name == "spectral" else {})
        methods["untrained", name] = KrylovMethod(network.side, 1, network.requires_grad_(False).at(F.lam))
    methods["default", F.network.name] = F.refinement()[1] if F.preconditions else PLAIN
    rows, calls = {}, {}
    for key, method in methods.items():
        errors = []
        for h in iterates(A, F.lam, method, v, y, MOST_STEPS):
            errors.append(float(nrmse(h, exact - v).mean()))
            if len(errors) >= 3 and errors[-1] <= LEVEL:
                break
        steps = next((n for n, error in enumerate(errors, start=1) if error <= LEVEL), None)
        rows[key] = {"three_steps_%": 100 * errors[2], "steps": steps}
        if steps:
            calls[key] = partial(lambda *call: list(iterates(*call)), A, F.lam, method, v[:1], y[:1], steps)
    times = interleaved_seconds(calls, rounds=5)
    cg = min(time for (kind, _), time in times.items() if kind == "CG")
    for kind in ("CG", "untrained", "default"):
        best = min((key for key in methods if key[0] == kind), key=lambda key: times.get(key, math.inf))
        row = {"method": ": ".join(best), **rows[best]}
        row |= {"ms": 1e3 * times[best], "times_faster": cg / times[best]} if best in times else {}
        one_call = {"one_call_%": 100 * float(residual_nrmse(F(v, y), exact, v).mean()), "processor_s_to_fit": seconds}
        yield row | (one_call if kind == "default" else {})


def long_job(A: LinearOperator, folder: Path | None) -> Iterator[Row]:
    """``ppm.reconstruct`` on a few images, as it is for so few and as it is for a job of thousands."""
    x = truths(A, folder)
    y = measure(A, x, sigma := NOISE * A.norm())
    for images in (len(y), 10_000):
        start = time.process_time()
        reconstructor = Reconstructor(A, y, sigma=sigma, images=images)
        ready, result = time.process_time(), reconstructor(y)
        figures = {"processor_s_to_fit": ready - start, "ms": 1e3 * (time.process_time() - ready) / len(y)}
        figures |= {"steps": reconstructor.settings.steps, "from_truth_%": 100 * float(nrmse(result.value, x).mean())}
        yield {"method": f"a job of {images}: {result.assumed['map']}", **figures}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--operators", nargs="+", choices=OPERATORS, default=list(OPERATORS))
    parser.add_argument("--pictures", type=Path, help="a folder of pictures; by default the bundled samples")
    parser.add_argument("--job", action="store_true", help="time whole reconstructions instead of the data step")
    parser.add_argument("--output", type=Path, default=Path("outputs/benchmark"))
    options = parser.parse_args()
    warnings.simplefilter("ignore", PoorMapWarning)
    rows = []
    for name in options.operators:
        with torch.no_grad():
            for found in (long_job if options.job else race)(OPERATORS[name](), options.pictures):
                row = {key: f"{value:.3g}" if isinstance(value, float) else value for key, value in found.items()}
                print(name, *(f"{key} {value}" for key, value in row.items()), sep=", ", flush=True)
                rows.append({"machine": machine(), "operator": name} | row)
        write_csv(options.output / ("long-job.csv" if options.job else "varying.csv"), rows)


if __name__ == "__main__":
    main()
