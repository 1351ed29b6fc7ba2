"""Training one run from wherever it stands. A first start, a resume and a requeue are all this."""

import signal
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path

import torch
from pytorch_lightning import Callback
from pytorch_lightning.utilities.exceptions import MisconfigurationException

from ppm.cli.evaluation_setup import evaluation_callbacks
from ppm.cli.messages import describe, say
from ppm.cli.operator_setup import build_operator
from ppm.cli.overrides import as_config
from ppm.cli.run_folder import Run, exclusive
from ppm.cli.targets import foreign_targets, reach_own_code
from ppm.cli.train.assembly import build_module, loggers_of, own_callbacks
from ppm.cli.train.config import OWN_PARTS, Config, changes_in_training
from ppm.cli.train.processes import WaitForTheLeader, broadcast, local_followers
from ppm.errors import InputError
from ppm.operators import Operator
from ppm.operators.verification import probe_response, require_response
from ppm.provenance import provenance
from ppm.training.callback_states import CallbackStates
from ppm.training.checkpoints import CheckpointFolder, SaveRun
from ppm.training.hardware import find_device
from ppm.training.loop import train
from ppm.training.progress import ShowProgress
from ppm.training.ranks import Ranks
from ppm.training.resumable import DivergedError, ResumableModule
from ppm.training.signals import Interrupted, StopSignals


def lead(run: Run, ranks: Ranks, if_refused: Callable[[], None] | None = None, needs_gpu: bool = False) -> None:
    """Train, save and evaluate ``run`` as rank zero, and keep its record true.

    After an error that comes before training begins, ``if_refused`` is called instead of recording a failure.
    """
    with exclusive(run.path):
        if Run.open(run.path).finished:  # as when a sweep was submitted twice
            run.state = "finished"
            return
        try:
            with _stop_signals() as stop:
                _train(run, ranks, stop, needs_gpu)
        except Interrupted:
            with suppress(OSError):
                run.record("interrupted")
            raise
        except Exception as error:
            with suppress(OSError):  # a full disk must not hide the first error
                if if_refused is not None and run.state == "pending":
                    if_refused()
                else:
                    run.record("failed", describe(error))
            raise
        run.record("finished")


def follow(ranks: Ranks) -> None:
    """Train as any other rank. What goes wrong is the leader's to report."""
    with _stop_signals() as stop:
        try:
            config, checkpoint, probe, folder = broadcast()
        except RuntimeError:
            return  # The leader had nothing to train.
        try:
            A, device = _operator_and_device(config, ranks)
            if A is not None:
                require_response(A, probe, "The network of the first process")
            module = build_module(config, A, device, ranks, checkpoint)
            own = own_callbacks(config)
        except Exception as error:
            _exchange_errors(ranks, describe(error))
            return
        if not _exchange_errors(ranks, None):
            with suppress(DivergedError):
                states = CallbackStates(module, own, config.get("callbacks", {}), checkpoint)
                del checkpoint
                train(module, [*own.values(), states, stop, WaitForTheLeader()], folder=folder)


def _train(run: Run, started: Ranks, stop: StopSignals, needs_gpu: bool) -> None:
    config = run.config
    if needs_gpu and config["trainer"]["accelerator"] == "auto":
        config = {**config, "trainer": {**config["trainer"], "accelerator": "cuda"}}
    reach_own_code(config)
    ranks = _ranks_for(config, started)
    A, device = _operator_and_device(config, ranks)
    checkpoint = CheckpointFolder(run.path / "checkpoints").read_newest(warn=say)
    changes = [] if checkpoint is None else changes_in_training(run.changes, checkpoint, run.config)
    recorded = run.config | {"changes": changes}
    evaluations = [] if A is None else evaluation_callbacks(as_config(config), A, run.path, recorded)
    module = build_module(config, A, device, ranks, checkpoint)
    own = own_callbacks(config)
    states = CallbackStates(module, own, config.get("callbacks", {}), checkpoint)
    _announce(run.path, module, resumed=checkpoint is not None)

    with ExitStack() as stack:
        loggers = stack.enter_context(loggers_of(run, module))
        if ranks.size > started.size:
            stack.enter_context(local_followers(ranks.size - 1))
        if ranks.size > 1:
            broadcast((config, checkpoint, None if A is None else probe_response(A), run.path.absolute()))
            if errors := _exchange_errors(ranks, None):
                raise InputError(errors[0])
        del checkpoint
        run.changes = changes
        run.starts.append({"step": module.step, **provenance(device)})
        for change in (change for change in changes if change["step"] == module.step):
            say("{key} changes from {from} to {to} at step {step}. The run's record says so.".format_map(change))
        run.record("running")
        if run.model_path.exists() and module.step < module.recipe.total_steps:
            run.set_results_aside()
        save = SaveRun(module, run.model_path, config["trainer"]["checkpoint_seconds"], run.config, states)
        callbacks: list[Callback] = [*own.values(), states, stop, save, ShowProgress(module), *evaluations]
        try:
            train(module, [*callbacks, WaitForTheLeader()], loggers, run.path)
        except MisconfigurationException as error:
            raise InputError(f"Lightning refuses a callback or logger: {error}") from error
        except DivergedError as error:
            kept = f" The last good checkpoint is {save.folder.last}." if save.folder.last.exists() else ""
            raise DivergedError(f"{error}{kept}") from None
        if module.step < module.recipe.total_steps:
            say(f"{run.path}: a callback stopped training at step {module.step} of {module.recipe.total_steps}.")


def _ranks_for(config: Config, started: Ranks) -> Ranks:
    devices = config["trainer"]["devices"]
    if started.size > 1 and devices not in ("auto", started.local_size):
        raise InputError(
            f"trainer.devices is {devices}, but {started.local_size} tasks were started on each node. "
            "Set trainer.devices=auto."
        )
    ranks = started if started.size > 1 or devices == "auto" else Ranks(0, devices, 0, devices)
    if ranks.size > (batch := config["recipe"]["batch"]):
        raise InputError(
            f"A batch of {batch} cannot be shared among {ranks.size} devices. "
            f"Use at most {batch} devices, or set recipe.batch={ranks.size}."
        )
    return ranks


def check_before_the_queue(config: Config, folder: Path) -> None:
    """Build what a node would, on the CPU. A user's operator or prior may need the node, and is then left to it."""
    own_callbacks(config)
    try:
        A = config["operator"] and build_operator(config)
    except InputError:
        if foreign_targets(config["operator"]):
            return
        raise
    if A is not None and not foreign_targets(config["prior"]):
        evaluation_callbacks(as_config(config), A, folder)
    if config["init"] or foreign_targets([config[key] for key in ("model", *OWN_PARTS)]):
        plain = {"precision": "float32", "compile": False, "micro_batch": 1}
        build_module({**config, "trainer": config["trainer"] | plain}, A, torch.device("cpu"), Ranks())


def _operator_and_device(config: Config, ranks: Ranks) -> tuple[Operator | None, torch.device]:
    device = find_device(config["trainer"]["accelerator"], ranks.local_rank, ranks.local_size)
    return config["operator"] and build_operator(config).to(device), device


def _exchange_errors(ranks: Ranks, own: str | None) -> list[str]:
    errors = {rank: broadcast(own, source=rank) for rank in range(1, ranks.size)}
    return [f"Rank {rank}: {error}" for rank, error in errors.items() if error]


def _stop_signals() -> StopSignals:
    numbers = [signal.SIGINT, signal.SIGTERM]
    # submitit's warning of the time limit. It outranks the others, since only it leads to a requeue.
    if hasattr(signal, "SIGUSR2") and callable(signal.getsignal(signal.SIGUSR2)):
        numbers.append(signal.SIGUSR2)
    return StopSignals(numbers)


def _announce(folder: Path, module: ResumableModule, resumed: bool) -> None:
    if not getattr(module.network, "learns", True):
        fit = "exact for" if module.network.exact else "set up from"
        say(f"{folder}: the {module.network.name} network is {fit} this operator, and needs no training.")
        return
    recipe = module.recipe
    start = f"resuming at step {module.step} of" if resumed else "training for"
    say(
        f"{folder}: {start} {recipe.total_steps} steps of batch {recipe.batch}, {module.name} in "
        f"{'bf16' if module.bf16 else 'float32'} on {module.ranks.size} × {module.problem.device.type}."
    )
