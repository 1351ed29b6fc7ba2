"""The learned prior on the tests of DPIR (Zhang et al. 2021), beside the figures published there. See docs/priors.md.

python -m benchmarks.dpir [--data FOLDER] [--weights FILE]

FOLDER holds set12/, set3c/ and kernels/Levin09.mat, all from github.com/cszn/DPIR.
"""

import argparse
import os
from collections.abc import Iterator
from pathlib import Path
from statistics import mean
from typing import Any

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

import ppm
from benchmarks.prior import psnr, read
from ppm.evaluation.results import write_csv
from ppm.io import read_kernel
from ppm.operators import Blur
from ppm.reconstruction import LearnedPrior

DENOISING_NOISE, DEBLURRING_NOISES, KERNEL = 25, (2.55, 7.65), 3
SOURCE = "Zhang et al. 2021, Plug-and-Play Image Restoration with Deep Denoiser Prior"
PUBLISHED = {
    ("denoising", "set12", 25): {"BM3D": 29.97, "DRUNet": 30.94},
    ("deblurring", "leaves", 7.65): {"IRCNN": 28.45, "DPIR": 30.27},
}
Score = tuple[tuple[str, str, float], str, float]


def noisy(x: Tensor, noise: float) -> Tensor:
    """As DPIR's scripts add it: from NumPy's seed 0 for each picture, and not clipped."""
    _, channels, height, width = x.shape
    draw = np.random.RandomState(0).normal(0, noise / 255, (height, width, channels))
    return x + torch.from_numpy(draw).movedim(-1, 0).float()


def psnr_in_8_bits(x: Tensor, truth: Tensor) -> float:
    return psnr((255 * x.clamp(0, 1)).round() / 255, truth)


def denoising(data: Path, weights: Path | None) -> Iterator[Score]:
    pictures = [read(path, "L") for path in sorted((data / "set12").glob("*.png"))]
    prior = LearnedPrior(DENOISING_NOISE / 255, weights)
    scores = [psnr_in_8_bits(prior(noisy(x, DENOISING_NOISE)), x) for x in pictures]
    yield ("denoising", "set12", DENOISING_NOISE), "LearnedPrior", mean(scores)


def deblurring(data: Path, weights: Path | None) -> Iterator[Score]:
    """Circular blur by the fourth kernel of Levin et al. (2009). As DPIR is, we are told the noise's level."""
    kernel, prior = read_kernel(data / "kernels" / "Levin09.mat", KERNEL), {"name": "learned", "weights": weights}
    for path in sorted((data / "set3c").glob("*.png")):
        x = read(path, "RGB")
        A = Blur(kernel, x.shape[1:])
        blurred = torch.from_numpy(ndimage.convolve(x.numpy(), kernel.numpy()[None, None], mode="wrap"))
        for noise in DEBLURRING_NOISES:
            result = ppm.reconstruct(A, noisy(blurred, noise), sigma=noise / 255, prior=prior)
            yield ("deblurring", path.stem, noise), "ppm.reconstruct", psnr_in_8_bits(result.value, x)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", type=Path, default=os.environ.get("PPM_TEST_DATA", "../shared/data"))
    parser.add_argument("--weights", type=Path, help="other weights than the package's")
    parser.add_argument("--output", type=Path, default=Path("outputs/benchmark/dpir.csv"))
    options = parser.parse_args()
    if missing := [name for name in ("set12", "set3c", "kernels/Levin09.mat") if not (options.data / name).exists()]:
        parser.error(f"{options.data} has no {missing[0]}; give --data, or set PPM_TEST_DATA")
    rows: list[dict[str, Any]] = []
    for test in (denoising, deblurring):
        for case, method, score in test(options.data, options.weights):
            described = dict(zip(("task", "pictures", "noise of 255"), case, strict=True))
            published = [(name, figure, SOURCE) for name, figure in PUBLISHED.get(case, {}).items()]
            for name, figure, source in [(method, score, "measured"), *published]:
                rows.append(described | {"method": name, "PSNR, dB": f"{figure:.2f}", "source": source})
                print(*rows[-1].values(), sep="  ", flush=True)
    write_csv(options.output, rows)


if __name__ == "__main__":
    main()
