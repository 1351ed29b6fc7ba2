"""``ppm evaluate run=RUN``: the evaluation that ends a training run, on any test set and at any σ and γ.

torch and Lightning are imported late, so that a mistake on the command line is reported without waiting for them.
"""

import hashlib
import os
import shutil
import sys
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from omegaconf import DictConfig

from ppm.checks import positive_number
from ppm.cli.command import Command, sound
from ppm.cli.entry import run_command
from ppm.cli.launcher import Job, Launcher, visible
from ppm.cli.messages import describe, say
from ppm.cli.overrides import CommandLine, as_config, parse, values_of
from ppm.cli.run_folder import EVALUATES, PAIRS, RECORD, Run, exclusive, find_runs
from ppm.cli.targets import foreign_targets
from ppm.cli.train.config import check_logger, logger_targets, wandb_options, with_absolute_root
from ppm.cli.train.layers import plain_name
from ppm.errors import InputError
from ppm.provenance import provenance
from ppm.ratios import Ratios
from ppm.training.options import require_accelerator

if TYPE_CHECKING:
    from ppm.evaluation import Protocol
    from ppm.prox.deep import LearnedMap

_STORED = ["sigma", "gamma", "seed", "eval", "prior", "logger"]
# A folder's name shows these, or they change no figure.
_NOT_HASHED = ("run", "sigma", "gamma", "output", "logger", "launcher", "trust", "accelerator")
# Not the folder of the evaluation that ends training, which may be waiting to go on.
_UNFINISHED = ".evaluate"


def main() -> None:
    run_command(Evaluate(), CommandLine.read("evaluate", sys.argv[1:]))


@dataclass(eq=False)
class EvaluationJob(Job):
    """``record`` describes the evaluation of ``run`` as a run. It is stored unless the results go into ``run`` itself.

    ``carried`` is the config that the results carry, with the σ, γ and seed of the training.
    """

    run: Run = field(init=False)
    record: Run = field(init=False)
    carried: dict[str, Any] = field(init=False)
    may_be_done: bool = False
    trust: bool = False
    accelerator: str = "auto"

    @property
    def has_a_record(self) -> bool:
        return self.record.path.resolve() != self.run.path.resolve()


class Evaluate(Command):
    keys = ("run", "output", "accelerator", "trust", "launcher", *_STORED)

    def __init__(self) -> None:
        super().__init__()
        self.planned: dict[Path, EvaluationJob] = {}
        self.places: dict[Path, Path] = {}

    def plan(self, cfg: DictConfig, root: Path, swept: list[str]) -> list[EvaluationJob]:
        (plain,) = super().plan(cfg, root, swept)
        refused = EvaluationJob(plain.label, plain.folder, cfg)
        with refused.failing_on_bad_input(), visible(cfg):
            runs = _checked_runs(cfg)
        if refused.error is not None:
            return [refused]
        is_one_run, jobs = runs[0].path == Path(str(cfg.run)), []
        for run in runs:
            job = EvaluationJob(plain.label if is_one_run else " ".join([str(run.path), *swept]), plain.folder, cfg)
            job.run, job.trust, job.accelerator = run, cfg.trust, cfg.accelerator
            with job.failing_on_bad_input(), visible(cfg):
                _describe(job)
                self._place(job, self.is_sweep or not is_one_run, swept)
                if (first := self.planned.setdefault(job.record.path.resolve(), job)).config != job.config:
                    raise InputError(f"It would share {job.record.path} with another job. Give it its own command.")
                job = first
            jobs.append(job)
        return jobs

    def check_before_the_queue(self, job: EvaluationJob) -> None:
        if not foreign_targets([job.config["operator"], job.config["prior"]]):  # which may need the compute node
            _protocol_of(job, _map_of(job))

    def launch(self, jobs: list[EvaluationJob], launcher: Launcher) -> None:
        launcher.run(sound(jobs), partial(_carry_out, launcher.asks_for_gpus), self.folder)

    def _place(self, job: EvaluationJob, is_one_of_many: bool, swept: list[str]) -> None:
        """Choose the folder of its results. No job displaces another of the same command."""
        cfg, run, label = job.composed, job.run, _label(job)
        is_a_pair = cfg.sigma is not None or cfg.gamma is not None
        if not cfg.output:
            varies = any(parse(one).key_or_group != "run" for one in swept)
            folder = run.path / PAIRS / label if is_a_pair or varies else run.path
        elif is_one_of_many:
            folder = self._place_of(run, Path(str(cfg.output))) / label
        else:
            folder = Path(str(cfg.output))
        job.record = Run(folder, job.config, label=label, sweep=run.path.resolve().name)
        job.may_be_done = is_a_pair or is_one_of_many
        if (is_a_pair or job.has_a_record) and (folder / RECORD).exists() and EVALUATES not in Run.open(folder).config:
            raise InputError(f"{folder} is a run, whose own results would be overwritten. Choose another output=.")

    def _place_of(self, run: Run, output: Path) -> Path:
        """Named after the run, with a hash of its path if another run of that name is there first."""
        source = run.path.resolve()
        place = output / source.name
        there = {other.config.get(EVALUATES, {}).get("run") for other in find_runs(place)} if place.is_dir() else set()
        if there - {run.id} or self.places.setdefault(place, source) != source:
            return output / f"{source.name}_{_hash(str(source))}"
        return place


def _checked_runs(cfg: DictConfig) -> list[Run]:
    """The run that ``cfg`` names, or all the maps below that folder."""
    if not cfg.run:
        raise InputError("Name the run to evaluate: ppm evaluate run=FOLDER.")
    if cfg.eval.name == "none":
        raise InputError("eval=none leaves nothing to evaluate. Choose samples, div2k, lodopab or folder.")
    if not isinstance(cfg.trust, bool):
        raise InputError(f"trust must be true or false, but it is {cfg.trust!r}.")
    require_accelerator(cfg.accelerator)
    if cfg.eval.get("every_n_epochs") or cfg.eval.get("mace_every_n_epochs"):
        say("eval.every_n_epochs and eval.mace_every_n_epochs have no effect here, where nothing is trained.")
    folder = Path(str(cfg.run))
    runs = [] if (folder / RECORD).is_file() else find_runs(folder)
    return [run for run in runs if EVALUATES not in run.config and run.config["operator"]] or [Run.open(folder)]


def _describe(job: EvaluationJob) -> None:
    """Work out the config of ``job``."""
    from ppm.cli.evaluation_setup import require_evaluation_keys

    run = job.run
    run.require_model()
    if run.config["operator"] is None:
        raise InputError(f"{run.path} holds a prior, and no map. Use prior=learned prior.weights={run.model_path}.")
    values = values_of(job.composed, _STORED)
    check_logger(values["logger"])
    require_evaluation_keys(values)
    own = {"eval": with_absolute_root(values["eval"]), "prior": values["prior"], "logger": values["logger"]}
    given = {key: positive_number(key, values[key]) for key in ("sigma", "gamma") if values[key] is not None}
    middle = Ratios.of(run.config["sigma"], run.config["gamma"])
    job.carried = run.config | own | {"changes": run.changes}
    job.config = run.config | own | {"sigma": middle.sigma, "gamma": middle.gamma} | given
    job.config["seed"] = run.config["seed"] if values["seed"] is None else values["seed"]
    job.config[EVALUATES] = {"run": run.id, "model": hashlib.sha256(run.model_path.read_bytes()).hexdigest()}


def _label(job: EvaluationJob) -> str:
    """Such as ``xct_sigma-0.01_gamma-0.05``, with a hash of any overrides that change the figures."""
    parts = [str(job.config["name"]), f"sigma-{job.config['sigma']:g}", f"gamma-{job.config['gamma']:g}"]
    if telling := sorted(one for one in job.overrides if parse(one).key_or_group.partition(".")[0] not in _NOT_HASHED):
        parts.append(_hash(telling))
    return "_".join(map(plain_name, parts))


def _hash(value: Any) -> str:
    return hashlib.sha256(ascii(value).encode()).hexdigest()[:6]


def _carry_out(needs_gpu: bool, job: EvaluationJob) -> None:
    import torch

    from ppm.evaluation.findings import is_evaluated
    from ppm.evaluation.methods import out_of_memory
    from ppm.training.hardware import find_device

    record, F = job.record, _map_of(job)
    try:
        F.to(find_device("cuda" if needs_gpu and job.accelerator == "auto" else job.accelerator))
    except torch.OutOfMemoryError as error:
        raise out_of_memory(F) from error
    protocol = _protocol_of(job, F)
    earlier = Run.open(record.path) if job.has_a_record and (record.path / RECORD).exists() else None
    if earlier is not None and not earlier.finished:
        if earlier.config == record.config:
            record.id, record.starts = earlier.id, earlier.starts  # so that W&B goes on with its run
    elif job.may_be_done and is_evaluated(F, protocol, job.carried, record.path):
        say(f"{record.path} is already evaluated.")
        return
    record.path.mkdir(parents=True, exist_ok=True)
    if not os.access(record.path, os.W_OK):
        raise InputError(f"{record.path} cannot be written to. Choose another folder with output=.")
    if not job.has_a_record:
        _measure(F, protocol, job)
        return
    with exclusive(record.path):
        record.starts.append(provenance(F.operator.device))
        record.record("running")
        try:
            _measure(F, protocol, job)
        except Exception as error:
            with suppress(OSError):
                record.record("failed", describe(error))
            raise
        record.record("finished")


def _map_of(job: EvaluationJob) -> "LearnedMap":
    return job.run.load_map(job.trust).with_parameters(sigma=job.config["sigma"], gamma=job.config["gamma"])


def _protocol_of(job: EvaluationJob, F: "LearnedMap") -> "Protocol":
    from ppm.cli.evaluation_setup import build_protocol

    asked = as_config({key: job.config[key] for key in ("eval", "prior")})
    return build_protocol(asked, F.operator, gamma=F.gamma, seed=job.config["seed"])


def _measure(F: "LearnedMap", protocol: "Protocol", job: EvaluationJob) -> None:
    from ppm.evaluation import evaluate
    from ppm.reports import write_report
    from ppm.reports.terminal import announce, progress_bars

    folder, name = job.record.path, str(job.config["name"])
    with ExitStack() as stack:
        loggers = []
        if wandb_options(job.record) or logger_targets(job.config["logger"]):
            from ppm.cli.train.assembly import loggers_of
            from ppm.reports.callback import log_evaluation

            loggers = stack.enter_context(loggers_of(job.record))
        with progress_bars() as progress:
            unfinished = folder / _UNFINISHED
            findings = evaluate(F, protocol, name=name, progress=progress, unfinished=unfinished, config=job.carried)
        figures, results = write_report(findings, folder), findings.results()
        shutil.rmtree(unfinished, ignore_errors=True)
        announce(results, folder)
        if loggers:
            log_evaluation(loggers, results, figures, step=0)
