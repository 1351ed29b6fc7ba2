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
from typing import TYPE_CHECKING

from omegaconf import DictConfig

from ppm.checks import positive_number
from ppm.cli.command import Command, sound
from ppm.cli.entry import run_command
from ppm.cli.launcher import Job, Launcher, visible
from ppm.cli.messages import describe, say
from ppm.cli.overrides import CommandLine, as_config, parse, values_of
from ppm.cli.run_folder import EVALUATES, PAIRS, RECORD, Run, exclusive
from ppm.cli.targets import foreign_targets
from ppm.cli.train.config import check_logger, logger_targets, uses_wandb
from ppm.cli.train.layers import plain_name
from ppm.errors import InputError
from ppm.ratios import Ratios
from ppm.training.options import require_accelerator

if TYPE_CHECKING:
    from ppm.evaluation import Protocol
    from ppm.prox.deep import LearnedMap

_STORED = ["sigma", "gamma", "seed", "eval", "prior", "logger"]
_TELLING = ("eval", "prior", "seed")
# Not the folder of the evaluation that ends training, which may be waiting to go on.
_UNFINISHED = ".evaluate"


def main() -> None:
    run_command(Evaluate(), CommandLine.read("evaluate", sys.argv[1:]))


@dataclass(eq=False)
class EvaluationJob(Job):
    """``record`` describes the evaluation of ``run`` as a run. It is stored only for a pair, in a folder of its own."""

    run: Run = field(init=False)
    record: Run = field(init=False)
    is_a_pair: bool = False
    trust: bool = False
    accelerator: str = "auto"


class Evaluate(Command):
    def plan(self, cfg: DictConfig, root: Path, swept: list[str]) -> list[EvaluationJob]:
        (plain,) = super().plan(cfg, root, swept)
        job = EvaluationJob(plain.label, plain.folder, cfg)
        with job.failing_on_bad_input(), visible(cfg):
            if not cfg.run:
                raise InputError("Name the run to evaluate: ppm evaluate run=FOLDER.")
            if cfg.eval.name == "none":
                raise InputError("eval=none leaves nothing to evaluate. Choose samples, div2k, lodopab or folder.")
            if not isinstance(cfg.trust, bool):
                raise InputError(f"trust must be true or false, but it is {cfg.trust!r}.")
            require_accelerator(cfg.accelerator)
            job.run, job.trust, job.accelerator = Run.open(Path(str(cfg.run))), cfg.trust, cfg.accelerator
            self._describe(job)
        return [job]

    def check_before_the_queue(self, job: EvaluationJob) -> None:
        if not foreign_targets([job.config["operator"], job.config["prior"]]):  # which may need the compute node
            _protocol_of(job, _map_of(job))

    def launch(self, jobs: list[EvaluationJob], launcher: Launcher) -> None:
        launcher.run(sound(jobs), partial(_carry_out, launcher.asks_for_gpus), self.folder)

    def _describe(self, job: EvaluationJob) -> None:
        """Work out the config of ``job``, and the folder of its results."""
        cfg, run = job.composed, job.run
        run.require_model()
        if run.config["operator"] is None:
            raise InputError(f"{run.path} holds a prior, and no map. Use prior=learned prior.weights={run.model_path}.")
        values = values_of(cfg, _STORED)
        check_logger(values["logger"])
        middle = Ratios.of(run.config["sigma"], run.config["gamma"])._asdict()
        given = {key: positive_number(key, values[key]) for key in ("sigma", "gamma") if values[key] is not None}
        config = run.config | {key: given.get(key, middle[key]) for key in ("sigma", "gamma")}
        config |= {key: values[key] for key in ("eval", "prior", "logger")}
        config["seed"] = run.config["seed"] if values["seed"] is None else values["seed"]
        config[EVALUATES] = {"run": run.id, "model": hashlib.sha256(run.model_path.read_bytes()).hexdigest()}
        job.config, job.is_a_pair = config, bool(given)

        label, output = _label(job), Path(str(cfg.output)) if cfg.output else None
        if not given:
            folder = output or run.path
        elif output is None:
            folder = run.path / PAIRS / label
        else:
            folder = output / run.path.resolve().name / label if self.is_sweep else output
        job.record = Run(folder, config, label=label, sweep=run.path.resolve().name)
        _earlier(job)


def _label(job: EvaluationJob) -> str:
    """Such as ``xct_sigma-0.01_gamma-0.05``, with a hash of any overrides that change the figures."""
    parts = [str(job.config["name"]), f"sigma-{job.config['sigma']:g}", f"gamma-{job.config['gamma']:g}"]
    if telling := sorted(one for one in job.overrides if parse(one).key_or_group.partition(".")[0] in _TELLING):
        parts.append(hashlib.sha256(ascii(telling).encode()).hexdigest()[:6])
    return "_".join(map(plain_name, parts))


def _earlier(job: EvaluationJob) -> Run | None:
    """The record that a pair's folder holds already."""
    folder = job.record.path
    if not job.is_a_pair or not (folder / RECORD).exists():
        return None
    if EVALUATES not in (earlier := Run.open(folder)).config:
        raise InputError(f"{folder} is a run, whose own results would be overwritten. Choose another output=.")
    return earlier


def _carry_out(needs_gpu: bool, job: EvaluationJob) -> None:
    import torch

    from ppm.evaluation.methods import out_of_memory
    from ppm.training.hardware import find_device

    record = job.record
    if (earlier := _earlier(job)) is not None and earlier.config == record.config:
        if earlier.finished:
            say(f"{record.path} is already evaluated.")
            return
        record.id = earlier.id  # so that W&B goes on with its run
    F = _map_of(job)
    try:
        F.to(find_device("cuda" if needs_gpu and job.accelerator == "auto" else job.accelerator))
    except torch.OutOfMemoryError as error:
        raise out_of_memory(F) from error
    protocol = _protocol_of(job, F)
    record.path.mkdir(parents=True, exist_ok=True)
    if not os.access(record.path, os.W_OK):
        raise InputError(f"{record.path} cannot be written to. Choose another folder with output=.")
    if not job.is_a_pair:
        _measure(F, protocol, record)
        return
    with exclusive(record.path):
        record.record("running")
        try:
            _measure(F, protocol, record)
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


def _measure(F: "LearnedMap", protocol: "Protocol", record: Run) -> None:
    from ppm.evaluation import evaluate
    from ppm.reports import write_report
    from ppm.reports.terminal import announce, progress_bars

    config, folder = record.config, record.path
    with ExitStack() as stack:
        loggers = []
        if uses_wandb(config) or logger_targets(config["logger"]):
            from ppm.cli.train.assembly import own_loggers
            from ppm.cli.train.tracking import wandb_run
            from ppm.reports.callback import log_evaluation

            loggers = own_loggers(config | {"import_paths": [os.curdir]})
            for logger in loggers:
                logger.log_hyperparams(config)
            if uses_wandb(config) and (tracker := stack.enter_context(wandb_run(record, 0, stores_model=False))):
                loggers.append(tracker)
        with progress_bars() as progress:
            name = str(config["name"])
            findings = evaluate(F, protocol, name=name, progress=progress, unfinished=folder / _UNFINISHED)
        figures = write_report(findings, folder)
        shutil.rmtree(folder / _UNFINISHED, ignore_errors=True)
        announce(findings.results(), folder)
        if loggers:
            log_evaluation(loggers, findings.results(), figures, step=0)
