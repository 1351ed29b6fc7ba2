"""Each method as one call with all its set-up inside. ``iterations`` caps its length.

Ours starts from the raw file and finds the axis itself. The peers are given the line integrals and the axis.
"""

from pathlib import Path

import numpy as np

from benchmarks.whole.scans import Case


def ours(case: Case, cache: Path, iterations: int | None = None, **options: object) -> np.ndarray:
    import ppm

    scan = ppm.preparation.prepare_scan(ppm.io.read_scan(case.path), view_step=case.view_step)
    result = ppm.reconstruct(scan.A, scan.y, weights=scan.weights, iterations=iterations, **options)
    return scan.visible(result.value)[:, 0].numpy()


def svmbir(case: Case, cache: Path, iterations: int | None = None, **options: object) -> np.ndarray:
    import svmbir

    slices = svmbir.recon(
        case.sinograms.transpose(1, 0, 2).copy(),
        case.angles,
        center_offset=_offset(case),
        max_iterations=iterations or 100,
        svmbir_lib_path=str(cache / "svmbir"),
        verbose=0,
        **options,
    )
    return slices.transpose(0, 2, 1)


def mbirtorch(
    case: Case, cache: Path, iterations: int | None = None, weight_type: str = "unweighted", **options: object
) -> np.ndarray:
    import mbirtorch

    sinogram = case.sinograms.transpose(1, 0, 2).copy()
    model = mbirtorch.ParallelBeamModel(sinogram.shape, case.angles)
    model.set_params(det_channel_offset=_offset(case), verbose=0, no_warning=True, **options)
    weights = None if weight_type == "unweighted" else mbirtorch.gen_weights(sinogram, weight_type)
    volume, _ = model.recon(
        sinogram,
        weights,
        max_iterations=iterations or 15,
        logfile_path=None,
        print_logs=False,
        rng=np.random.default_rng(0),
    )
    return np.asarray(volume).transpose(2, 0, 1)


def _offset(case: Case) -> float:
    return case.center - (case.sinograms.shape[-1] - 1) / 2
