"""From the two evaluations to the files of a run: results.json, results.csv, figures/ and report.html."""

import os
import shutil
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import torch
from matplotlib.figure import Figure

from ppm.evaluation import figures
from ppm.evaluation.consensus import MaceResult, evaluate_mace
from ppm.evaluation.methods import METHODS, reference_name
from ppm.evaluation.page import Illustration, write_page
from ppm.evaluation.protocol import Progress, Protocol, no_progress
from ppm.evaluation.results import Results, Row, measured
from ppm.evaluation.standalone import StandaloneResult, evaluate_standalone
from ppm.evaluation.tables import results_table
from ppm.prox import DeepPPM
from ppm.reconstruction.priors.bm3d import available_cores

_FILES = (
    "results.json",
    "results.csv",
    "report.html",
    "figures/proximal_map.png",
    "figures/mace.png",
    "figures/convergence.png",
)
_SETTINGS = ("seed", "mace_iterations", "mace_rho", "mace_data_weight", "rtol", "max_iter", "refine_tol", "warm_steps")


@dataclass
class Findings:
    """What has been measured of the map ``F``. ``operator`` is the name that its rows carry."""

    F: DeepPPM
    protocol: Protocol
    operator: str
    standalone: StandaloneResult | None = None
    mace: MaceResult | None = None

    def results(self) -> Results:
        present = {*(self.standalone.seconds if self.standalone else ()), *(self.mace.curves if self.mace else ())}
        prior = self.protocol.prior
        return Results(
            rows=[self._row(method) for method in METHODS if method in present],
            operator=self.operator,
            sigma=self.F.sigma,
            gamma=self.F.gamma,
            network=self.F.network.name,
            reference=reference_name(self.F.operator),
            test_set=self.protocol.images.label,
            images=self.protocol.images.names,
            mace_images=self.protocol.mace_count if self.mace else 0,
            prior=getattr(prior, "__name__", repr(prior)) if self.mace else None,
            hardware=_hardware(self.F.operator.device),
            settings={key: getattr(self.protocol, key) for key in _SETTINGS},
        )

    def _row(self, method: str) -> Row:
        values = {}
        if self.standalone:
            values["res_nrmse"] = measured(self.standalone.res_nrmse.get(method))
            values["prox_ms"] = measured(self.standalone.seconds.get(method), 1000)
        if self.mace and (curve := self.mace.curves.get(method)):
            values["mace_nrmse_ref"] = measured(self.mace.nrmse_to_reference.get(method))
            values["mace_nrmse_gt"] = measured(curve.nrmse[-1])
            values["mace_s"] = measured(curve.seconds[-1])
            values["mace_data_ms"] = measured(curve.data_seconds[-1], 1000)
        return Row(self.operator, method, **values)


def evaluate(F: DeepPPM, protocol: Protocol, *, name: str | None = None, progress: Progress = no_progress) -> Findings:
    """Run the stand-alone evaluation and, if the protocol has a prior, the MACE evaluation."""
    findings = Findings(F, protocol, name or type(F.operator).__name__)
    findings.standalone = evaluate_standalone(F, protocol, progress)
    if protocol.mace_count:
        findings.mace = evaluate_mace(F, protocol, progress)
    return findings


def write_report(findings: Findings, folder: str | os.PathLike[str]) -> list[Path]:
    """Write the results, the figures and the page, and return the figures' paths.

    What an earlier evaluation left in ``folder`` is kept, in ``earlier/1``, ``earlier/2`` and so on.
    """
    folder = Path(folder)
    results = findings.results()
    _keep_earlier(folder)
    results.save(folder)
    for name in _FILES[2:]:
        (folder / name).unlink(missing_ok=True)

    illustrations = []
    for name, figure, heading, caption in _figures(findings, results):
        illustrations.append(Illustration(folder / "figures" / f"{name}.png", heading, caption))
        figures.save_figure(figure, illustrations[-1].path)
    write_page(folder / "report.html", "Deep pseudo-proximal map", [results_table(results)], illustrations)
    return [illustration.path for illustration in illustrations]


def _figures(findings: Findings, results: Results) -> Iterator[tuple[str, Figure, str, str]]:
    subject = f"{results.operator}, σ = {results.sigma:g}, γ = {results.gamma:g}"
    if standalone := findings.standalone:
        yield (
            "proximal_map",
            figures.proximal_map_figure(standalone.examples, f"One call of the map: {subject}"),
            "One call of the map",
            "Both maps start from the operator's first guess. The error is the deep PPM's distance from the reference "
            "map, averaged over channels. Res-NRMSE is its size relative to the reference map's step from that guess.",
        )
    if mace := findings.mace:
        yield (
            "mace",
            figures.mace_figure(mace.examples, f"MACE: {subject}"),
            "Inside MACE",
            f"The two reconstructions share the measurement, the start and the prior, {results.prior}. "
            "Their difference is averaged over channels.",
        )
        yield (
            "convergence",
            figures.convergence_figure(mace.curves, f"MACE's error over time: {subject}"),
            "Error over time",
            "A mark for each iteration, averaged over the images. Each method is charged its own data steps and an "
            "equal share of the prior's time.",
        )


def _keep_earlier(folder: Path) -> None:
    present = [name for name in _FILES if (folder / name).is_file()]
    number = 1
    while (earlier := folder / "earlier" / str(number)).exists():
        number += 1
    for name in present:
        (earlier / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy2(folder / name, earlier / name)


def _hardware(device: torch.device) -> str:
    cores = f"{available_cores()} CPU core{'s' * (available_cores() > 1)}"
    return f"{torch.cuda.get_device_name(device)} and {cores}" if device.type == "cuda" else cores
