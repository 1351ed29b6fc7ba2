"""Giving a job its folder: a new run, one to go on with, or one that is already done."""

import os
import shutil
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from omegaconf import OmegaConf

from ppm.atomic import write_text
from ppm.cli.overrides import as_config
from ppm.cli.run_folder import RECORD, RESULTS, Run, State, exclusive
from ppm.cli.train.config import recipe_of, require_same_training
from ppm.cli.train.planning import TrainingJob
from ppm.errors import InputError

_TRAINED = ("checkpoints", "metrics.csv", *RESULTS)


def claim(job: TrainingJob, sweep: str | None) -> Run:
    """Record ``job`` in its folder as pending, unless the run there is finished and the job asks for no more."""
    with exclusive(job.folder):
        run = Run.open(job.folder) if (job.folder / RECORD).exists() else None
        as_found = run and replace(run)
        if run is None or (run.state == "failed" and not _has_trained(job.folder)):
            if _has_trained(job.folder) or (run is None and (job.folder / ".hydra").exists()):
                raise InputError(f"{job.folder} holds files that this run would overwrite. Choose another output=.")
            run = Run(job.folder, job.config, label=job.label, sweep=sweep)
            if sweep is None:  # A W&B sweep agent names the run that it expects.
                run.id = os.environ.get("WANDB_RUN_ID") or run.id
            write_text(job.folder / ".hydra" / "overrides.yaml", OmegaConf.to_yaml(job.overrides))
        elif not job.resumes and sweep is None:
            raise InputError(
                f"{job.folder} already holds a run. Go on with it by `ppm train resume={job.folder}`, "
                "or choose another output=."
            )
        elif job.error is None:
            require_same_training(run.config, job.config, job.folder)
            steps = recipe_of(run.config).total_steps
            if run.finished and job.checkpoint is None and recipe_of(job.config).total_steps == steps:
                return run
        else:
            raise InputError(job.reason)

        if job.checkpoint is not None:
            _make_newest(job.checkpoint, job)
        else:
            job.as_found = as_found
        run.config = job.config
        _record(run, "pending" if job.error is None else "failed", job.reason)
        return run


def release(job: TrainingJob) -> None:
    """Take back what ``claim`` wrote, for a job that was refused before it began to train."""
    if job.as_found is not None:
        _record(job.as_found, job.as_found.state, job.as_found.error)
    elif not _has_trained(job.folder):
        shutil.rmtree(job.folder / ".hydra", ignore_errors=True)
        for name in (RECORD, ".lock"):
            (job.folder / name).unlink(missing_ok=True)
        with suppress(OSError):
            job.folder.rmdir()


def _record(run: Run, state: State, error: str | None) -> None:
    write_text(run.path / ".hydra" / "config.yaml", OmegaConf.to_yaml(as_config(run.config)))
    run.record(state, error)


def _has_trained(folder: Path) -> bool:
    return any((folder / name).exists() for name in _TRAINED)


def _make_newest(path: Path, job: TrainingJob) -> None:
    """Jobs always start from the newest checkpoint. Given a path, a requeued one would lose its progress each time."""
    from ppm.prox.checkpoint_file import read_checkpoint
    from ppm.training.checkpoints import CheckpointFolder

    checkpoint = read_checkpoint(path)
    require_same_training(checkpoint["config"], job.config, path)
    is_best = checkpoint["best"]["step"] == checkpoint["global_step"]
    CheckpointFolder(job.folder / "checkpoints").write(checkpoint, is_best)
