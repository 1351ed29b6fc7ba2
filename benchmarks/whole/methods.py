"""Each method as one call with all its set-up inside. ``iterations`` caps its length.

All get the same line integrals, the same axis and the same constraint. Ours has its corrections of the data turned off.
"""

from pathlib import Path

import numpy as np

from benchmarks.whole.scans import Case

_UNCORRECTED = dict.fromkeys(("dead_pixels", "zingers", "rings", "air"), False)


def ours(
    case: Case,
    cache: Path,
    iterations: int | None,
    nonnegative: bool,
    backend: str = "auto",
    weighted: bool = True,
    plain_cg: bool = False,
    **options: object,
) -> np.ndarray:
    import ppm

    given = {"view_step": case.view_step, "center": case.center, "backend": backend, **_UNCORRECTED}
    scan = ppm.preparation.prepare_scan(ppm.io.read_scan(case.path), weights=weighted and case.is_weighted, **given)
    if plain_cg:  # The map's σ and γ are replaced by those that the reconstruction chooses.
        options |= {"map": ppm.prox.ConjugateGradient(scan.A, sigma=1.0, gamma=1.0)}
    options |= {"weights": scan.weights, "iterations": iterations, "nonnegative": nonnegative}
    return scan.visible(ppm.reconstruct(scan.A, scan.y, **options).value)[:, 0].numpy()


def svmbir(case: Case, cache: Path, iterations: int | None, nonnegative: bool, **options: object) -> np.ndarray:
    import svmbir

    slices = svmbir.recon(
        case.sinograms.transpose(1, 0, 2).copy(),
        case.angles,
        center_offset=_offset(case),
        max_iterations=iterations or 100,
        svmbir_lib_path=str(cache / "svmbir"),
        positivity=nonnegative,
        weight_type="transmission" if case.is_weighted else "unweighted",
        verbose=0,
        **options,
    )
    return slices.transpose(0, 2, 1)


def mbirtorch(case: Case, cache: Path, iterations: int | None, nonnegative: bool, **options: object) -> np.ndarray:
    import mbirtorch

    sinogram = case.sinograms.transpose(1, 0, 2).copy()
    model = mbirtorch.ParallelBeamModel(sinogram.shape, case.angles)
    model.set_params(
        det_channel_offset=_offset(case), positivity_flag=nonnegative, verbose=0, no_warning=True, **options
    )
    weights = mbirtorch.gen_weights(sinogram, "transmission") if case.is_weighted else None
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
