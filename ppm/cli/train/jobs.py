"""The jobs of one command: each batch is checked, claimed and launched, and no failure stops the others."""

import gc
import shlex
import sys
import traceback
from pathlib import Path
from typing import TYPE_CHECKING

from hydra.types import HydraContext
from omegaconf import DictConfig

from ppm.cli.messages import describe, is_bad_input, say
from ppm.cli.run_folder import Run
from ppm.cli.targets import foreign_targets
from ppm.cli.train.advice import point_out_shared_maps
from ppm.cli.train.claiming import claim, release
from ppm.cli.train.config import changed_keys
from ppm.cli.train.launching import launch, run_of, run_task
from ppm.cli.train.metric import metric_name
from ppm.cli.train.planning import Job
from ppm.cli.train.preflight import check_launcher, check_what_a_node_would_find, runs_here
from ppm.errors import InputError

if TYPE_CHECKING:
    from ppm.training.ranks import Ranks


class Jobs:
    def __init__(self, context: HydraContext, is_sweep: bool, searches: bool) -> None:
        self.context = context
        self.is_sweep = is_sweep
        self.searches = searches
        self.all: dict[Path, Job] = {}

    @property
    def failed(self) -> list[Job]:
        return [job for job in self.all.values() if job.error is not None]

    @property
    def folder(self) -> Path:
        first = next(iter(self.all.values()))
        return first.root if self.is_sweep else first.folder

    def run(self, batch: list[Job]) -> list[Job]:
        """Returns each job as it ended. One that repeats an earlier job is that job."""
        speaks_for_all = not self.all and (len(batch) > 1 or not self.searches)
        new = [job for job in batch if self.all.setdefault(job.folder, job) is job]
        if any(self.all[job.folder].config != job.config for job in batch):
            raise InputError(
                "Several jobs would share one folder. Leave hydra.sweep.subdir unset, to give each its own."
            )
        check_launcher(batch, self.folder)
        if not (is_here := runs_here(batch[0])):
            check_what_a_node_would_find(new)
        # A mistake that all jobs share is one of the command line, and leaves nothing behind.
        if speaks_for_all and new[0].error is not None and len({str(job.error) for job in new}) == 1:
            self.all.clear()
            raise new[0].error
        if is_here:
            self._run_here(new)
        elif claimed := self._claim(new):
            launch(claimed, self.folder, self.context, run_task)
        for job in new:
            if job.error is None and not (run := Run.open(job.folder)).finished:
                job.error = InputError(run.error or "It ended before it was finished.")
        return [self.all[job.folder] for job in batch]

    def conclude(self) -> None:
        scored = [job for job in self.all.values() if isinstance(job.value, float)]
        if self.searches and scored:
            say(f"{metric_name(scored[0].composed.get('metric'))} of each trial:")
            for job in sorted(scored, key=lambda job: job.value):
                say(f"  {job.value:.5g}  {job.folder}")
        if self.failed:
            count = f"{len(self.failed)} of {len(self.all)} jobs in {self.folder} failed:"
            raise InputError("\n".join([count, *(f"  {job.folder.name}: {job.reason}" for job in self.failed)]))
        if self.is_sweep:
            folders = dict.fromkeys(str(job.folder if job.resumes else job.root) for job in self.all.values())
            say(f"All {len(self.all)} jobs are finished. Compare them with `ppm report {shlex.join(folders)}`.")
        else:
            say(f"The model is {self.folder / 'model.safetensors'}")

    def _run_here(self, jobs: list[Job]) -> None:
        # Lightning takes seconds to import, so a mistake on the command line is reported first.
        from ppm.cli.train.job import follow
        from ppm.cli.train.processes import ranks_started_for_us
        from ppm.training.signals import Interrupted

        with ranks_started_for_us() as ranks:
            if self.is_sweep and ranks.size > 1:
                raise InputError(
                    "A sweep cannot run under srun or torchrun. Use launcher=slurm_a100, or trainer.devices."
                )
            try:
                if ranks.rank:
                    follow(ranks)
                elif claimed := self._claim(jobs):
                    by_folder = {job.folder.absolute(): job for job in claimed}
                    launch(claimed, self.folder, self.context, lambda cfg: self._lead(cfg, by_folder, ranks))
                    if not self.is_sweep and jobs[0].error is not None:
                        raise jobs[0].error
            except Interrupted as stop:
                again = "the same command with output=" if self.is_sweep else "ppm train resume="
                trust = " trust=true" if not self.is_sweep and foreign_targets(jobs[0].config) else ""
                if ranks.rank == 0:
                    say(f"Stopped by {stop}. To go on, run {again}{shlex.quote(str(self.folder))}{trust}")
                sys.exit(128 + stop.number)
        if ranks.rank:
            sys.exit(0)

    def _lead(self, cfg: DictConfig, jobs: dict[Path, Job], ranks: "Ranks") -> None:
        from ppm.cli.train.job import lead

        job = jobs[Path(cfg.resume)]
        try:
            lead(run_of(cfg), ranks, if_refused=None if self.is_sweep else lambda: release(job))
        except Exception as error:
            if not self.is_sweep:
                job.error = error
                return
            if not is_bad_input(error):
                traceback.print_exc()
            job.error = InputError(describe(error))  # whose traceback holds no tensors
            say(f"{job.folder} failed: {job.reason}")
        gc.collect()  # A Trainer and its module refer to each other, and would hold the device's memory.

    def _claim(self, jobs: list[Job]) -> list[Job]:
        """The jobs that have work left."""
        if not self.searches:
            point_out_shared_maps([job for job in jobs if job.error is None])
        claimed = []
        for job in jobs:
            try:
                run = claim(job, job.root.resolve().name if self.is_sweep else None)
            except (InputError, OSError) as error:
                if not self.is_sweep:
                    raise
                job.error = error
                continue
            if run.finished:
                unused = ", ".join(changed_keys(run.config, job.config))
                note = f" It keeps its own {unused}. To evaluate it anew, use `ppm evaluate`." if unused else ""
                say(f"{run.path} is already finished.{note}")
            elif job.error is None:
                claimed.append(job)
        return claimed
