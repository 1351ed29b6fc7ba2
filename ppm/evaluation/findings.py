"""Both evaluations of one map, and the rows that they make."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ppm.evaluation.consensus import MaceResult, evaluate_mace
from ppm.evaluation.identity import Identity, prior_response
from ppm.evaluation.image_sets import listed
from ppm.evaluation.methods import reference_name
from ppm.evaluation.protocol import METHODS, Protocol
from ppm.evaluation.results import Results, Row, measured, storable
from ppm.evaluation.standalone import StandaloneResult, evaluate_standalone
from ppm.evaluation.timing import Progress, no_progress
from ppm.provenance import provenance
from ppm.prox.deep import LearnedMap

_SETTINGS = (
    "seed",
    "mace_iterations",
    "mace_rho",
    "mace_data_weight",
    "rtol",
    "max_iter",
    "refine_tol",
    "warm_steps",
    "sigma",
)


@dataclass
class Findings:
    """What `evaluate` has measured. Take its numbers from `results`, or give it to `write_report`.

    Attributes:
        F: The map.
        protocol: The images and settings.
        operator: The name that the rows carry.
        standalone: What was measured in single calls, with examples for the figures.
        mace: The same for MACE, or None if it was left out.
        config: How the map was made. A comparison has a column for each of these settings that differs.
    """

    F: LearnedMap
    protocol: Protocol
    operator: str
    standalone: StandaloneResult | None = None
    mace: MaceResult | None = None
    config: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self._provenance = provenance(self.F.operator.device)

    def results(self) -> Results:
        """The rows of the table, with what they were measured on."""
        present = {*(self.standalone.seconds if self.standalone else ()), *(self.mace.curves if self.mace else ())}
        hardware = [name for part in (self.standalone, self.mace) if part for name in part.hardware]
        return Results(
            rows=[self._row(method) for method in METHODS if method in present] + self._start(),
            operator=self.operator,
            sigma=self.F.sigma,
            gamma=self.F.gamma,
            network=self.F.network.name,
            reference=reference_name(self.F.operator),
            test_set=self.protocol.images.label,
            images=self.protocol.images.names,
            mace_images=self.protocol.mace_count if self.mace else 0,
            prior=self.protocol.prior_name if self.mace else None,
            hardware=", then ".join(dict.fromkeys(hardware)),
            settings={key: value for key in _SETTINGS if (value := getattr(self.protocol, key)) is not None},
            notes=self._notes(),
            refined=not self.F.takes_one_call(),
            config=storable(self.config),
            identity=Identity.of(self.F, self.protocol, self.mace.prior_response if self.mace else None),
            provenance=self._provenance,
        )

    def _notes(self) -> list[str]:
        notes = [*self.protocol.images.notes, self.protocol.images.flat_note()]
        if self.mace and self.mace.blank:
            notes.append(f"Blank, and so left out of the errors against the truth: {listed(self.mace.blank)}.")
        return [note for note in notes if note]

    def _start(self) -> list[Row]:
        if self.mace is None:
            return []
        error = measured(self.mace.curves["ppm"].nrmse[0])
        psnr, ssim = measured(self.mace.psnr["start"]), measured(self.mace.ssim["start"])
        return [Row(self.operator, "start", mace_nrmse_gt=error, mace_psnr=psnr, mace_ssim=ssim)]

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
            values["mace_psnr"] = measured(self.mace.psnr[method])
            values["mace_ssim"] = measured(self.mace.ssim[method])
        return Row(self.operator, method, **values)


def is_evaluated(F: LearnedMap, protocol: Protocol, config: Mapping[str, Any], folder: Path) -> bool:
    """Whether ``folder`` holds the results of this very evaluation, by this version and on this kind of device."""
    try:
        stored = Results.load(folder)
    except (ValueError, OSError):
        return False
    asked = Findings(F, protocol, stored.operator, config=config).results()

    def settings(results: Results) -> list[Any]:
        made_by = results.provenance.get("device"), results.provenance.get("versions", {}).get("deep-ppm")
        return [results.config, results.sigma, results.gamma, results.settings, results.images, made_by]

    if stored.identity is None or settings(stored) != settings(asked):
        return False
    prior = protocol.prior if protocol.mace_count else None
    denoised = None if prior is None else prior_response(F, protocol, prior)
    return stored.identity.matches(Identity.of(F, protocol, denoised))


def evaluate(
    F: LearnedMap,
    protocol: Protocol,
    *,
    name: str | None = None,
    progress: Progress = no_progress,
    unfinished: str | os.PathLike[str] | None = None,
    config: Mapping[str, Any] | None = None,
) -> Findings:
    """Compare a learned map with the classical ones: in single calls and, if the protocol has a prior, in MACE.

    A batch of MACE runs that does not fit on a GPU is halved until it does.

    Args:
        F: The map, from `ppm.fit` or `ppm.load`.
        protocol: The images, the prior and the settings.
        name: What the rows call the operator; by default the name of its class.
        progress: Called with a stage's name, the work done, and the work in all.
        unfinished: A folder that keeps each finished image, so that a later call measures only the others. A kept
            image counts only if the weights, σ, γ, the settings and the image are the same, and the operator and the
            prior answer a test input as they did.
        config: Any settings of yours. The results carry them, and ``ppm report`` compares runs by them.

    Raises:
        InputError: If even one image does not fit in the device's memory.
    """
    folder = None if unfinished is None else Path(unfinished)
    findings = Findings(F, protocol, name or type(F.operator).__name__, config=config or {})
    findings.standalone = evaluate_standalone(F, protocol, progress, folder)
    if protocol.mace_count:
        findings.mace = evaluate_mace(F, protocol, progress, folder)
    return findings
