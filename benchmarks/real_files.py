"""Measure ``ppm reconstruct`` on real files, through the installed command and with its defaults.

    python benchmarks/real_files.py [levin] [tooth] [photograph] [--data FOLDER] [--prior tv] [--keep FOLDER]

FOLDER holds kernels/Levin09.mat, measured/tooth.h5 and the pictures div2k/*.png.
"""

import argparse
import os
import re
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import astra
import h5py
import numpy as np
import skimage.data
import tifffile
from PIL import Image
from scipy.signal import fftconvolve

from ppm.io import list_images, read_kernel

BORDER = 16


@dataclass
class Outcome:
    printed: str
    seconds: float
    peak_gb: float


def reconstruct(**keys: object) -> Outcome:
    overrides = [f"{key.replace('__', '.')}={value}" for key, value in keys.items()]
    command = [sys.executable, "-m", "ppm", "reconstruct", "overwrite=true", "cache=null", *overrides]
    start = time.perf_counter()
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True) as process:
        printed = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(printed)
    return Outcome(
        printed, time.perf_counter() - start, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
    )


def photograph_of(scene: np.ndarray, kernel: np.ndarray, path: Path) -> tuple[np.ndarray, np.ndarray]:
    """Blur without wrapping, add 1 % noise and save in 8 bits. Returns that, and the truth that lines up with it."""
    blurred = fftconvolve(scene, kernel[..., None], mode="valid", axes=(0, 1))
    noisy = blurred + 0.01 * np.random.default_rng(0).standard_normal(blurred.shape, dtype=np.float32)
    Image.fromarray((255 * noisy).round().clip(0, 255).astype(np.uint8)).save(path, compress_level=1)
    top, left = ((side - 1) // 2 for side in kernel.shape)
    return load(path), scene[top : top + len(noisy), left : left + noisy.shape[1]]


def load(path: Path) -> np.ndarray:
    return np.asarray(Image.open(path), dtype=np.float32) / 255


def psnr(error: np.ndarray) -> float:
    return -10 * np.log10(np.mean(error**2))


def levin(data: Path, scratch: Path, prior: str) -> None:
    """Kernel k blurs the k-th picture."""
    kernels, gains = data / "kernels" / "Levin09.mat", []
    print(f"kernel  before dB  after dB  gain dB  gain in the outer {BORDER} pixels  seconds")
    for index, picture in enumerate(list_images(data / "div2k")[:8]):
        source, result = scratch / f"blurred{index}.png", scratch / f"sharp{index}.png"
        blurred, truth = photograph_of(load(picture), read_kernel(kernels, index).numpy(), source)
        keys = {"operator": "deblur", "operator__kernel": kernels, "operator__kernel_index": index, "prior": prior}
        outcome = reconstruct(input=source, output=result, **keys)
        rim = np.ones(truth.shape[:2], dtype=bool)
        rim[BORDER:-BORDER, BORDER:-BORDER] = False
        before, after = blurred - truth, load(result) - truth
        gains.append([psnr(after) - psnr(before), psnr(after[rim]) - psnr(before[rim])])
        print(
            f"{index:6}{psnr(before):11.2f}{psnr(after):10.2f}{gains[-1][0]:9.2f}{gains[-1][1]:29.2f}{outcome.seconds:9.1f}"
        )
    print("Mean gain with {}: {:.2f} dB, and {:.2f} dB at the border.".format(prior, *np.mean(gains, axis=0)))


def tooth(data: Path, scratch: Path, prior: str) -> None:
    """The line integrals, the projections and the filtered backprojections here are NumPy's and ASTRA's, not ours."""
    scan = data / "measured" / "tooth.h5"
    outcome = reconstruct(input=scan, output=scratch / "tooth.tif", view_step=4, prior=prior)
    print(outcome.printed)
    center = float(re.search(r"axis +column ([\d.]+)", outcome.printed)[1])
    with h5py.File(scan) as file:
        counts, flat, dark, theta = (
            file[f"exchange/{key}"][()] for key in ("data", "data_white", "data_dark", "theta")
        )
    sinograms = -np.log((counts - dark.mean(0)) / (flat.mean(0) - dark.mean(0))).transpose(1, 0, 2)
    used, columns = np.arange(len(theta)) % 4 == 0, counts.shape[2]
    volume = astra.create_vol_geom(columns, columns)

    def projector(views: np.ndarray) -> astra.OpTomo:
        geometry = astra.create_proj_geom("parallel", 1, columns, np.deg2rad(theta[views]))
        shifted = astra.geom_postalignment(geometry, (columns - 1) / 2 - center)
        return astra.OpTomo(astra.create_projector("linear", shifted, volume))

    def fbp(window: np.ndarray | float) -> list[np.ndarray]:
        lag = np.abs(np.fft.fftfreq(2 * columns, 1 / (2 * columns)))
        ramp = np.fft.rfft(np.where(lag % 2 == 1, -1 / (np.pi * np.maximum(lag, 1)) ** 2, 0.25 * (lag == 0))).real
        filtered = np.fft.irfft(np.fft.rfft(sinograms[:, used], 2 * columns) * ramp * window)[..., :columns]
        # Outside the circle that every view sees, the streaks do not cancel.
        offsets = np.arange(columns) - (columns - 1) / 2
        seen = np.hypot(offsets, offsets[:, None]) < min(center, columns - 1 - center)
        return [projector(used).BP(row) * seen * np.pi / used.sum() for row in filtered]

    hann = np.cos(np.linspace(0, np.pi / 2, columns + 1)) ** 2
    methods = {"ours": tifffile.imread(scratch / "tooth.tif"), "FBP, Ram-Lak": fbp(1), "FBP, Hann": fbp(hann)}
    for name, slices in methods.items():
        error = np.stack([projector(~used).FP(image) for image in slices]) - sinograms[:, ~used]
        nrmse = np.linalg.norm(error) / np.linalg.norm(sinograms[:, ~used])
        print(f"NRMSE on the {(~used).sum()} unused views, {name}: {nrmse:.2%}")
    print(f"Axis at column {center}; {outcome.seconds:.0f} s and {outcome.peak_gb:.1f} GB with {prior}.")


def photograph(data: Path, scratch: Path, prior: str) -> None:
    """Peak memory, at two sizes to show how it grows. The scene is a mosaic of one picture, mirrored."""
    kernels, tile = data / "kernels" / "Levin09.mat", skimage.data.coffee().astype(np.float32) / 255
    kernel = read_kernel(kernels, 0).numpy()
    for height, width in ((1500, 2000), (3000, 4000)):
        extra = [(0, side + len(kernel) - 1 - have) for side, have in zip((height, width), tile.shape, strict=False)]
        source, result = scratch / "large.png", scratch / "large-sharp.png"
        blurred, truth = photograph_of(np.pad(tile, [*extra, (0, 0)], mode="symmetric"), kernel, source)
        keys = {"operator": "deblur", "operator__kernel": kernels, "operator__kernel_index": 0, "prior": prior}
        outcome = reconstruct(input=source, output=result, **keys)
        gain = psnr(load(result) - truth) - psnr(blurred - truth)
        print(f"{width} × {height}: {outcome.peak_gb:.2f} GB at the peak, {outcome.seconds:.0f} s, {gain:+.1f} dB")


def main() -> None:
    parts = {"levin": levin, "tooth": tooth, "photograph": photograph}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="|".join(parts), help="by default, all")
    parser.add_argument("--data", type=Path, default=os.environ.get("PPM_TEST_DATA", "../shared/data"))
    parser.add_argument("--prior", default="learned", choices=["learned", "bm3d", "tv"])
    parser.add_argument("--keep", type=Path, help="a folder for the inputs and results")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"there is no part {unknown.pop()!r}")
    if not arguments.data.is_dir():
        parser.error(f"there is no folder {arguments.data}; give --data")
    with tempfile.TemporaryDirectory() as temporary:
        scratch = arguments.keep or Path(temporary)
        scratch.mkdir(parents=True, exist_ok=True)
        for name in arguments.parts or parts:
            parts[name](arguments.data, scratch, arguments.prior)


if __name__ == "__main__":
    main()
