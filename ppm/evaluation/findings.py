"""Both evaluations of one map, and the rows that they make."""

from dataclasses import dataclass

import torch

from ppm.evaluation.consensus import MaceResult, evaluate_mace
from ppm.evaluation.methods import reference_name
from ppm.evaluation.protocol import METHODS, Progress, Protocol, no_progress
from ppm.evaluation.results import Results, Row, measured
from ppm.evaluation.standalone import StandaloneResult, evaluate_standalone
from ppm.prox import DeepPPM
from ppm.reconstruction.priors.bm3d import available_cores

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


def _hardware(device: torch.device) -> str:
    cores = f"{available_cores()} CPU core{'s' * (available_cores() > 1)}"
    return f"{torch.cuda.get_device_name(device)} and {cores}" if device.type == "cuda" else cores
