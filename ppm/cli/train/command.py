"""The steps of ``ppm train``. Lightning takes seconds to import, so that comes after the command line is checked."""

import os
import shlex
import signal
import sys
import time
from functools import partial
from pathlib import Path

from omegaconf import DictConfig

from ppm.cli.command import Command, sound
from ppm.cli.entry import run_command
from ppm.cli.launcher import Launcher, visible
from ppm.cli.messages import say
from ppm.cli.run_folder import Run
from ppm.cli.slurm import RefusedError
from ppm.cli.targets import foreign_targets
from ppm.cli.train.claiming import claim, release
from ppm.cli.train.config import changed_keys
from ppm.cli.train.layers import read_command_line
from ppm.cli.train.planning import TrainingJob, give_name, plan_job
from ppm.cli.train.sweeps import EarlierRuns, point_out_shared_maps, prepare_search
from ppm.errors import InputError
from ppm.training.search import metric_name, read_metric, require_metric

_SECONDS_FOR_SLURM_TO_ACT = 600


def main() -> None:
    line, import_paths = read_command_line(sys.argv[1:])
    # The default network is for planes. The operator's config cannot say so, since `ppm reconstruct` has no models.
    if "operator=cone" in line.overrides and not any(one.startswith("model=") for one in line.overrides):
        line.overrides.append("model=auto")
    run_command(Train(import_paths), line)


class Train(Command):
    def __init__(self, import_paths: list[Path]) -> None:
        super().__init__()
        self.import_paths = import_paths
        self.planned: dict[Path, TrainingJob] = {}
        self.earlier = EarlierRuns()

    def folder_of(self, cfg: DictConfig) -> Path:
        give_name(cfg)
        with visible(cfg):
            return Path(str(cfg.get("output") or (cfg.hydra.sweep.dir if self.is_sweep else cfg.hydra.run.dir)))

    def takes_the_grid(self, cfg: DictConfig, overrides: list[str]) -> bool:
        """The grid of an experiment is not for a run that it made."""
        return not cfg.get("resume") and not any(one.startswith("+resumed=") for one in overrides)

    def prepare_sweep(self, cfg: DictConfig, overrides: list[str]) -> None:
        prepare_search(cfg, overrides)

    def plan(self, cfg: DictConfig, root: Path, swept: list[str]) -> list[TrainingJob]:
        job = plan_job(cfg, root, swept if self.is_sweep else None, self.import_paths)
        if self.is_sweep and (folder := self.earlier.folder_of(job, self.planned)):
            job = plan_job(cfg, root, swept, self.import_paths, folder)
        if job.error is None:
            require_metric(cfg.get("metric"), job.config, self.searches, _is_a_column)
        if not self.is_sweep:
            self.folder = job.folder
        if self.planned.setdefault(job.folder, job).config != job.config:
            raise InputError(
                "Several jobs would share one folder. Leave hydra.sweep.subdir unset, to give each its own."
            )
        return [self.planned[job.folder]]

    def check_devices(self, job: TrainingJob, launcher: Launcher) -> None:
        tasks, nodes, gpus = launcher.tasks, launcher.nodes, launcher.gpus
        if not launcher.on_slurm and tasks * nodes > 1:
            raise InputError(f"submitit's local executor runs one task here. Set trainer.devices={tasks} instead.")
        devices = job.config["trainer"]["devices"]
        processes = tasks if devices == "auto" else devices
        if (tasks * nodes > 1 and processes != tasks) or (gpus and gpus != processes):
            raise InputError(
                f"Each node would have {gpus} GPUs and {tasks} tasks, with trainer.devices={devices}. "
                f"These must agree: set launcher.gpus={max(gpus, tasks, processes)} and none of the others."
            )
        if nodes * processes > (batch := job.config["recipe"]["batch"]):
            raise InputError(f"A batch of {batch} cannot be shared among {nodes * processes} devices. Use fewer.")

    def check_before_the_queue(self, job: TrainingJob) -> None:
        from ppm.cli.train.job import check_before_the_queue

        check_before_the_queue(job.config, job.folder)

    def launch(self, jobs: list[TrainingJob], launcher: Launcher) -> None:
        if launcher.is_here:
            self._launch_here(jobs, launcher)
        else:
            claimed = self._claim(jobs)
            try:
                launcher.run(claimed, partial(_train_elsewhere, launcher.asks_for_gpus), self.folder)
            except RefusedError:
                for job in claimed:
                    release(job)  # so that the mended command finds each folder as it was
                raise
        for job in sound(jobs):
            if (run := Run.open(job.folder)).finished:
                job.value = read_metric(job.folder, job.composed.get("metric"))
            else:
                job.error = InputError(run.error or "It ended before it was finished.")

    def conclude(self) -> None:
        scored = [job for job in self.jobs if job.value is not None]
        if self.searches and scored:
            say(f"{metric_name(scored[0].composed.get('metric'))} of each trial:")
            for job in sorted(scored, key=lambda job: job.value):
                say(f"  {job.value:.5g}  {job.folder}")
        super().conclude()
        if self.is_sweep:
            folders = dict.fromkeys(str(job.folder if job.resumes else job.root) for job in self.jobs) or [
                str(self.folder)
            ]
            say(f"All {len(self.jobs)} jobs are finished. Compare them with `ppm report {shlex.join(folders)}`.")
        else:
            say(f"The model is {Run.open(self.folder).model_path}")

    def _launch_here(self, jobs: list[TrainingJob], launcher: Launcher) -> None:
        from ppm.cli.train.job import follow, lead
        from ppm.cli.train.processes import ranks_started_for_us
        from ppm.training.signals import Interrupted

        def train(job: TrainingJob) -> None:
            lead(job.open_run(), ranks, if_refused=None if self.is_sweep else partial(release, job))

        with ranks_started_for_us() as ranks:
            if self.is_sweep and ranks.size > 1:
                raise InputError(
                    "A sweep cannot run under srun or torchrun. Use launcher=slurm_a100, or trainer.devices."
                )
            try:
                if ranks.rank:
                    follow(ranks)
                else:
                    launcher.run_here(self._claim(jobs), train)
                    if not self.is_sweep and jobs[0].error is not None:
                        raise jobs[0].error  # from within the process group, which is then aborted
            except Interrupted as stop:
                again = "the same command with output=" if self.is_sweep else "ppm train resume="
                trust = " trust=true" if not self.is_sweep and foreign_targets(jobs[0].config) else ""
                if ranks.rank == 0:
                    say(f"Stopped by {stop}. To go on, run {again}{shlex.quote(str(self.folder))}{trust}")
                sys.exit(128 + stop.number)
        if ranks.rank:
            sys.exit(0)

    def _claim(self, jobs: list[TrainingJob]) -> list[TrainingJob]:
        """The jobs that have work left."""
        if not self.searches:
            point_out_shared_maps(sound(jobs))
        claimed = []
        for job in jobs:
            with job.failing_on_bad_input():
                run = claim(job, job.root.resolve().name if self.is_sweep else None)
                if run.finished:
                    unused = ", ".join(changed_keys(run.config, job.config))
                    note = f" It keeps its own {unused}. To evaluate it anew, use `ppm evaluate`." if unused else ""
                    say(f"{run.path} is already finished.{note}")
                else:
                    claimed.append(job)
        return sound(claimed)


def _is_a_column(name: str) -> bool:
    from ppm.evaluation import Row

    return name in Row.__annotations__.keys() - {"operator", "method"}


def _train_elsewhere(needs_gpu: bool, job: TrainingJob) -> None:
    """One task of a job in another process."""
    from ppm.cli.train.job import follow, lead
    from ppm.cli.train.processes import ranks_started_for_us
    from ppm.training.signals import Interrupted

    try:
        with ranks_started_for_us() as ranks:
            if ranks.rank:
                follow(ranks)
            else:
                lead(job.open_run(), ranks, needs_gpu=needs_gpu)
    except Interrupted as stop:
        say(f"Stopped by {stop}.")
        if stop.number == signal.SIGUSR2:
            signal.raise_signal(stop.number)  # on rank zero, submitit's handler now requeues the job and exits
            signal.signal(signal.SIGTERM, signal.SIG_DFL)
        if os.environ.get("SUBMITIT_EXECUTOR") == "slurm":
            # Slurm requeues a pre-empted job only if it ends the job itself.
            time.sleep(_SECONDS_FOR_SLURM_TO_ACT)
        sys.exit(128 + stop.number)
