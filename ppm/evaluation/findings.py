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
    """What has been measured of the map ``F``. ``operator`` is the name that its rows carry.

    ``config`` says how the map was made. A comparison finds its axes in it.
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
    """Run the stand-alone evaluation and, if the protocol has a prior, the MACE evaluation.

    Given a folder as ``unfinished``, it keeps each finished image there, and a later call with the same map and
    settings measures only the others. ``config`` holds any settings of yours, which the results then carry.
    """
    folder = None if unfinished is None else Path(unfinished)
    findings = Findings(F, protocol, name or type(F.operator).__name__, config=config or {})
    findings.standalone = evaluate_standalone(F, protocol, progress, folder)
    if protocol.mace_count:
        findings.mace = evaluate_mace(F, protocol, progress, folder)
    return findings
