"""From the two evaluations to the files of a run: results.json, results.csv, figures/ and report.html."""

import os
import shutil
from collections.abc import Iterator
from pathlib import Path

from matplotlib.figure import Figure

from ppm.evaluation.findings import Findings
from ppm.evaluation.results import Results
from ppm.reports import figures
from ppm.reports.page import Illustration, write_page
from ppm.reports.tables import Table, origin, results_table

_FILES = (
    "results.json",
    "results.csv",
    "report.html",
    "figures/proximal_map.png",
    "figures/mace.png",
    "figures/convergence.png",
)


def write_report(findings: Findings, folder: str | os.PathLike[str]) -> list[Path]:
    """Write the files of one evaluation.

    - ``results.json`` holds the `Results`, and ``results.csv`` their rows.
    - ``figures/proximal_map.png`` shows the truth, y, the reference, the learned map and its error, for up to three
      images. ``figures/mace.png`` does so for MACE. Each panel says what its error is measured against.
    - ``figures/convergence.png`` plots each method's error against the truth over time.
    - ``report.html`` holds the table and the figures in one file.

    Args:
        findings: What `evaluate` returned.
        folder: Where they go. Those of earlier evaluations are kept, in ``earlier/1``, ``earlier/2`` and so on.

    Returns:
        The paths of the figures.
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
    made_by = Table("What made it", [], 0, [], [origin(results)])
    write_page(folder / "report.html", "Deep pseudo-proximal map", [results_table(results)], illustrations, [made_by])
    return [illustration.path for illustration in illustrations]


def _figures(findings: Findings, results: Results) -> Iterator[tuple[str, Figure, str, str]]:
    subject = f"{results.operator}, σ = {results.sigma:g}, γ = {results.gamma:g}"
    subject += ", out of range: the deep PPM is refined by iteration" * results.refined
    if standalone := findings.standalone:
        yield (
            "proximal_map",
            figures.proximal_map_figure(
                standalone.examples, f"{'The map' if results.refined else 'One call of the map'}: {subject}"
            ),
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
