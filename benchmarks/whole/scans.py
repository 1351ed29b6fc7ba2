"""The two scans, and how a reconstruction of each is scored. Nothing here is computed by ppm."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import astra
import h5py
import numpy as np

CHEST_PEAK = 0.028
TOOTH_AXIS, TOOTH_VIEW_STEP = 295.5, 4


@dataclass(frozen=True)
class Case:
    """Line integrals as (row, view, column), for square slices as wide as the detector, in ASTRA's orientation."""

    name: str
    path: Path
    sinograms: np.ndarray
    angles: np.ndarray
    center: float
    metric: str
    score: Callable[[np.ndarray], float]
    higher_is_better: bool
    view_step: int = 1
    is_weighted: bool = False


def chest(data: Path) -> Case:
    path = data / "hard" / "chest.h5"
    sinograms, angles = line_integrals(path)
    truth = np.load(path.with_name("chest-truth.npy"))

    def psnr(slices: np.ndarray) -> float:
        return float(20 * np.log10(CHEST_PEAK / np.sqrt(np.mean((slices - truth) ** 2))))

    return Case(
        "chest", path, sinograms, angles, (sinograms.shape[-1] - 1) / 2, "PSNR, dB", psnr, True, is_weighted=True
    )


def tooth(data: Path) -> Case:
    path = data / "measured" / "tooth.h5"
    sinograms, angles = line_integrals(path)
    used = np.arange(len(angles)) % TOOTH_VIEW_STEP == 0
    project = projector(sinograms.shape[-1], angles[~used], TOOTH_AXIS).FP

    def nrmse(slices: np.ndarray) -> float:
        error = np.stack([project(np.ascontiguousarray(image, np.float32)) for image in slices]) - sinograms[:, ~used]
        return float(100 * np.linalg.norm(error) / np.linalg.norm(sinograms[:, ~used]))

    metric = "NRMSE on unused views, %"
    return Case("tooth", path, sinograms[:, used], angles[used], TOOTH_AXIS, metric, nrmse, False, TOOTH_VIEW_STEP)


def line_integrals(path: Path) -> tuple[np.ndarray, np.ndarray]:
    with h5py.File(path) as file:
        scan = file["exchange"]
        dark = scan["data_dark"][()].mean(0) if "data_dark" in scan else 0.0
        transmission = (scan["data"][()] - dark) / (scan["data_white"][()].mean(0) - dark)
        return -np.log(transmission).transpose(1, 0, 2).astype(np.float32), np.deg2rad(scan["theta"][()], dtype=float)


def projector(columns: int, angles: np.ndarray, center: float) -> astra.OpTomo:
    geometry = astra.create_proj_geom("parallel", 1, columns, angles)
    shifted = astra.geom_postalignment(geometry, (columns - 1) / 2 - center)
    return astra.OpTomo(astra.create_projector("linear", shifted, astra.create_vol_geom(columns, columns)))
