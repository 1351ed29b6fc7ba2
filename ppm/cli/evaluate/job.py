"""Carrying out one evaluation, from wherever it stands."""

import os
import shutil
from contextlib import ExitStack, suppress

import torch

from ppm.cli.evaluate.request import Request
from ppm.cli.evaluation_setup import build_protocol
from ppm.cli.messages import describe, say
from ppm.cli.overrides import as_config
from ppm.cli.run_folder import EVALUATES, RECORD, Run, exclusive
from ppm.cli.targets import foreign_targets
from ppm.cli.train.config import logger_targets, uses_wandb
from ppm.errors import InputError
from ppm.evaluation import Protocol, evaluate
from ppm.evaluation.methods import out_of_memory
from ppm.prox.deep import LearnedMap
from ppm.reports import write_report
from ppm.reports.terminal import announce, progress_bars
from ppm.training.hardware import find_device

# Not the folder of the evaluation that ends training, which may be waiting to go on.
_UNFINISHED = ".evaluate"


def carry_out(request: Request, accelerator: str) -> None:
    record = request.record
    earlier = _earlier(record) if request.is_a_pair else None
    if earlier is not None and earlier.config == record.config:
        if earlier.finished:
            say(f"{record.path} is already evaluated.")
            return
        record.id = earlier.id  # so that W&B goes on with its run
    F = _map_of(request)
    try:
        F.to(find_device(accelerator))
    except torch.OutOfMemoryError as error:
        raise out_of_memory(F) from error
    protocol = _protocol_of(request, F)
    record.path.mkdir(parents=True, exist_ok=True)
    if not os.access(record.path, os.W_OK):
        raise InputError(f"{record.path} cannot be written to. Choose another folder with output=.")
    if not request.is_a_pair:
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


def check_what_a_node_would_find(requests: list[Request]) -> None:
    """A user's own operator or prior may need the compute node."""
    passed = []
    for request in requests:
        config = request.record.config
        if request.is_a_pair:
            _earlier(request.record)
        setting = [config[key] for key in (EVALUATES, "eval", "prior")]
        if setting not in passed and not foreign_targets([config["operator"], config["prior"]]):
            _protocol_of(request, _map_of(request))
            passed.append(setting)


def _earlier(record: Run) -> Run | None:
    if not (record.path / RECORD).exists():
        return None
    if EVALUATES not in (earlier := Run.open(record.path)).config:
        raise InputError(f"{record.path} is a run, whose own results would be overwritten. Choose another output=.")
    return earlier


def _map_of(request: Request) -> LearnedMap:
    config = request.record.config
    return request.run.load_map(request.trust).with_parameters(sigma=config["sigma"], gamma=config["gamma"])


def _protocol_of(request: Request, F: LearnedMap) -> Protocol:
    config = request.record.config
    asked = as_config({key: config[key] for key in ("eval", "prior")})
    return build_protocol(asked, F.operator, gamma=F.gamma, seed=config["seed"])


def _measure(F: LearnedMap, protocol: Protocol, record: Run) -> None:
    config, folder = record.config, record.path
    with ExitStack() as stack:
        loggers = []
        if uses_wandb(config) or logger_targets(config["logger"]):
            # Only now, since Lightning takes seconds to import.
            from ppm.cli.train.additions import own_loggers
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
