"""The learned prior against BM3D: PSNR, speed, and what a long MACE run loses.

python -m benchmarks.prior FOLDER_OF_PICTURES [--parts quality speed stability] [--every 2] [--cache bm3d.json]
"""

import argparse
import hashlib
import json
from functools import partial
from pathlib import Path
from statistics import mean

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from benchmarks.meters import interleaved_seconds
from ppm.atomic import write_text
from ppm.operators import Blur, gaussian_kernel
from ppm.precision import has_fast_bf16
from ppm.prox import Analytic
from ppm.reconstruction import BM3D, LearnedPrior, mace

SIGMAS = (0.05, 0.1)
MACE_ITERATIONS = 100
PARTS = ("quality", "speed", "stability")


def read(path: Path, mode: str) -> Tensor:
    return torch.from_numpy(np.atleast_3d(np.array(Image.open(path).convert(mode)))).movedim(-1, 0)[None] / 255


def with_noise(x: Tensor, sigma: float, seed: str) -> Tensor:
    generator = torch.Generator().manual_seed(int(fingerprint(seed.encode()), 16))
    return x + sigma * torch.randn(x.shape, generator=generator)


def fingerprint(contents: bytes) -> str:
    return hashlib.sha256(contents).hexdigest()[:8]


def psnr(x: Tensor, truth: Tensor) -> float:
    return -10 * (x - truth).square().mean().log10().item()


def quality(paths: list[Path], weights: Path | None, cache: Path | None) -> None:
    known = json.loads(cache.read_text()) if cache and cache.exists() else {}
    for mode, label in (("L", "grey"), ("RGB", "colour")):
        for sigma in SIGMAS:
            ours, theirs = [], []
            for path in paths:
                key = f"{fingerprint(path.read_bytes())} {label} {sigma}"
                truth = read(path, mode)
                noisy = with_noise(truth, sigma, key)
                if key not in known:
                    known[key] = psnr(BM3D(sigma)(noisy), truth)
                    if cache:
                        write_text(cache, json.dumps(known))
                ours.append(psnr(LearnedPrior(sigma, weights)(noisy), truth))
                theirs.append(known[key])
            lead = np.subtract(ours, theirs)
            print(
                f"{label}, σ = {sigma}: learned {mean(ours):.2f} dB, BM3D {mean(theirs):.2f}, lead {lead.mean():+.2f} "
                f"({lead.min():+.2f} to {lead.max():+.2f}; ahead on {(lead > 0).sum()} of {len(lead)})"
            )


def speed(paths: list[Path], weights: Path | None) -> None:
    noisy = with_noise(read(paths[0], "RGB")[..., :256, :256], 0.05, "speed")
    priors = {"learned": LearnedPrior(0.05, weights), "BM3D": BM3D(0.05)}
    threads = torch.get_num_threads()
    # BM3D gives each picture one core, so a batch of one for each core is its best case.
    for batch in sorted({1, threads}):
        calls = {name: partial(prior, noisy.repeat(batch, 1, 1, 1)) for name, prior in priors.items()}
        for call in calls.values():
            call()
        ours, theirs = interleaved_seconds(calls, rounds=12).values()
        print(
            f"{(batch, *noisy.shape[1:])}, {threads} threads, bf16 {has_fast_bf16(noisy.device)}: learned "
            f"{1e3 * ours:.1f} ms, BM3D {theirs:.2f} s, {theirs / ours:.0f}×"
        )


def stability(paths: list[Path], weights: Path | None) -> None:
    """The published deblurring problem, with the exact data step."""
    for mode, label in (("L", "grey"), ("RGB", "colour")):
        curves = np.array([deblurring_curve(read(path, mode), weights) for path in paths])
        lost = curves.max(1) - curves[:, -1]
        print(
            f"{label}, {len(paths)} pictures: {curves[:, 9].mean():.2f} dB at iteration 10, {curves[:, -1].mean():.2f} "
            f"at {MACE_ITERATIONS}; lost from each one's best {lost.mean():.3f} dB, at most {lost.max():.3f}"
        )


def deblurring_curve(truth: Tensor, weights: Path | None, sigma: float = 0.01, gamma: float = 0.05) -> list[float]:
    A = Blur(gaussian_kernel(7, 1.0), truth.shape[1:])
    y = with_noise(A(truth), sigma, "stability")
    agents = [Analytic(A, sigma=sigma, gamma=gamma).agent(y), LearnedPrior(gamma, weights)]
    curve: list[float] = []
    mace(agents, y, MACE_ITERATIONS, callback=lambda _, x: curve.append(psnr(x, truth)))
    return curve


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("pictures", type=Path, help="a folder of 8-bit PNG files, such as 256 × 256 crops of DIV2K")
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--every", type=int, default=1, help="use every n-th picture; stability uses a fifth of those")
    parser.add_argument("--weights", type=Path, help="other weights than the package's")
    parser.add_argument("--cache", type=Path, help="a JSON file that keeps BM3D's PSNRs between runs")
    arguments = parser.parse_args()
    if not (paths := sorted(arguments.pictures.glob("*.png"))[:: arguments.every]):
        parser.error(f"{arguments.pictures} holds no PNG files")
    if "quality" in arguments.parts:
        quality(paths, arguments.weights, arguments.cache)
    if "speed" in arguments.parts:
        speed(paths, arguments.weights)
    if "stability" in arguments.parts:
        stability(paths[::5], arguments.weights)


if __name__ == "__main__":
    main()
