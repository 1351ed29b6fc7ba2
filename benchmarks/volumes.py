"""How the peak memory and the time of ``ppm reconstruct`` grow with the detector rows of a scan.

python benchmarks/volumes.py [--side 256] [--rows 4] [key=value ...]
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import h5py
import numpy as np
import skimage.data
import skimage.transform
import tifffile

PHOTONS = 10_000


def save_scans(folder: Path, sinogram: np.ndarray, rows: int) -> dict[str, Path]:
    """The same frames in the two layouts that are hardest to read by rows."""
    rng, (views, columns) = np.random.default_rng(0), sinogram.shape
    flat = np.full((rows, columns), PHOTONS, np.uint16)
    (folder / "projections").mkdir()
    tifffile.imwrite(folder / "projections" / "flat.tif", flat)
    with h5py.File(folder / "scan.h5", "w") as file:
        frames = file.create_dataset(
            "exchange/data", (views, *flat.shape), "u2", chunks=(1, *flat.shape), compression=1
        )
        file["exchange/data_white"] = flat[None]
        for view, integrals in enumerate(sinogram):
            frames[view] = frame = rng.poisson(flat * np.exp(-integrals)).astype(np.uint16)
            tifffile.imwrite(folder / "projections" / f"proj_{view}.tif", frame)
    return {"compressed HDF5": folder / "scan.h5", "a folder of TIFFs": folder / "projections"}


def measure(source: Path, keys: list[str]) -> tuple[float, float]:
    """Seconds, and megabytes at the peak."""
    command = [sys.executable, "-m", "ppm", "reconstruct", f"input={source}", "operator=xct", "cache=null", *keys]
    start = time.perf_counter()
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True) as process:
        printed = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(printed)
    return time.perf_counter() - start, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--side", type=int, default=256, help="the detector's columns")
    parser.add_argument("--rows", type=int, default=4, help="of the smaller scan; the larger has ten times as many")
    parser.add_argument("keys", nargs="*", help="for ppm reconstruct")
    arguments = parser.parse_args()
    phantom = skimage.transform.resize(skimage.data.shepp_logan_phantom(), (arguments.side,) * 2) * 5 / arguments.side
    sinogram = skimage.transform.radon(phantom, np.arange(180)).T

    results: dict[str, list[tuple[float, float]]] = {}
    for rows in (arguments.rows, 10 * arguments.rows):
        with tempfile.TemporaryDirectory() as folder:
            for layout, source in save_scans(Path(folder), sinogram, rows).items():
                results.setdefault(layout, []).append(measure(source, arguments.keys))
    for layout, ((few_seconds, few_mb), (seconds, mb)) in results.items():
        print(
            f"{layout}: {few_seconds:.1f} s to {seconds:.1f} s ({seconds / few_seconds:.1f} times), "
            f"{few_mb:.0f} MB to {mb:.0f} MB ({mb / few_mb - 1:+.0%})"
        )


if __name__ == "__main__":
    main()
