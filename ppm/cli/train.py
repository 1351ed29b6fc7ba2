"""``ppm train``: plan the jobs, give each its folder, then run them here or through a launcher."""

import argparse
import gc
import math
import shlex
import sys
import traceback
from pathlib import Path
from typing import TYPE_CHECKING

import hydra

from ppm.cli.claiming import claim, release
from ppm.cli.messages import describe, is_bad_input, say
from ppm.cli.operator_setup import build_operator, foreign_targets
from ppm.cli.planning import Job, Plan, make_plan, register_operator_files
from ppm.cli.run_folder import Run, as_config
from ppm.cli.submission import check_launcher, submit
from ppm.errors import InputError

if TYPE_CHECKING:
    from ppm.training.ranks import Ranks


def main() -> None:
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    parser.add_argument("-m", "--multirun", action="store_true")
    parser.add_argument("-cd", "--config-dir", type=lambda name: Path(name).absolute())
    options, arguments = parser.parse_known_args()
    if any(argument.startswith("-") for argument in arguments):
        _let_hydra_answer()
        return
    for argument in arguments:
        if "=" not in argument and not argument.startswith("~"):
            raise InputError(f"{argument!r} is not of the form key=value. `ppm train --help` lists the keys.")
    if options.config_dir and not options.config_dir.is_dir():
        raise InputError(f"--config-dir {options.config_dir} is not a folder.")

    plan = make_plan(arguments, options.multirun, options.config_dir)
    if not plan.launcher["_target_"].endswith("BasicLauncher"):
        check_launcher(plan)
        _check_test_sets(plan)
        if runs := _claim_all(plan):
            submit(runs, plan, arguments, options.config_dir)
        _conclude(plan)
    else:
        _run_here(plan)


def _let_hydra_answer() -> None:
    """For --help, --cfg, --info and their like."""

    def refuse(cfg: object) -> None:
        raise InputError("ppm train runs with the flags -m and --config-dir only.")

    sys.argv[1:] = [register_operator_files(one, []) if one.startswith("operator=") else one for one in sys.argv[1:]]
    hydra.main("pkg://ppm.conf", "train", version_base="1.3")(refuse)()


def _run_here(plan: Plan) -> None:
    # Lightning takes seconds to import, so a mistake on the command line is reported first.
    from ppm.cli.job import follow
    from ppm.cli.processes import ranks_started_for_us
    from ppm.training.signals import Interrupted

    with ranks_started_for_us() as ranks:
        if plan.is_sweep and ranks.size > 1:
            raise InputError("A sweep cannot run under srun or torchrun. Use launcher=slurm_a100, or trainer.devices.")
        try:
            if ranks.rank:
                follow(ranks)
                return
            for run in _claim_all(plan):
                _lead(run, plan, ranks)
        except Interrupted as stop:
            again = "the same command with output=" if plan.is_sweep else "ppm train resume="
            trust = " trust=true" if not plan.is_sweep and foreign_targets(plan.jobs[0].config) else ""
            if ranks.rank == 0:
                say(f"Stopped by {stop}. To go on, run {again}{shlex.quote(str(plan.folder))}{trust}")
            sys.exit(128 + stop.number)
    _conclude(plan)


def _lead(run: Run, plan: Plan, ranks: "Ranks") -> None:
    from ppm.cli.job import lead

    if not plan.is_sweep:
        lead(run, ranks, if_refused=lambda: release(plan.jobs[0]))
        return
    try:
        lead(run, ranks)
    except Exception as error:
        if not is_bad_input(error):
            traceback.print_exc()
        next(job for job in plan.jobs if job.folder == run.path).error = describe(error)
        say(f"{run.path} failed: {describe(error)}")
    gc.collect()  # A Trainer and its module refer to each other, and would keep the device's memory from the next job.


def _claim_all(plan: Plan) -> list[Run]:
    """The runs that have work left."""
    _point_out_shared_ratios([job for job in plan.jobs if job.error is None])
    runs = []
    for job in plan.jobs:
        try:
            run = claim(job, plan.folder.resolve().name if plan.is_sweep else None)
        except (ValueError, OSError) as error:
            if not plan.is_sweep:
                raise
            job.error = describe(error)
            continue
        if run.finished:
            say(f"{run.path} is already finished.")
        elif job.error is None:
            runs.append(run)
    return runs


def _point_out_shared_ratios(jobs: list[Job]) -> None:
    groups: list[list[Job]] = []
    for job in jobs:
        if group := next((group for group in groups if _same_map(group[0], job)), None):
            group.append(job)
        else:
            groups.append([job])
    for group in groups:
        if len(group) > 1:
            say(
                f"{' and '.join(job.label for job in group)} share the ratio σ/γ = {_ratio(group[0]):.4g}, so they "
                "learn the same map. They differ only in the test measurement's noise and the prior's strength."
            )


def _same_map(one: Job, other: Job) -> bool:
    rest = all(value == other.config[key] for key, value in one.config.items() if key not in ("sigma", "gamma"))
    return rest and math.isclose(_ratio(one), _ratio(other))


def _ratio(job: Job) -> float:
    return job.config["sigma"] / job.config["gamma"]


def _check_test_sets(plan: Plan) -> None:
    """Find a bad operator or a missing data set before the queue. A user's own operator may need the compute node."""
    from ppm.cli.evaluation_setup import evaluation_callbacks

    passed = []
    for job in plan.jobs:
        setting = [job.config.get(key) for key in ("operator", "eval", "prior")]
        if job.error is not None or setting in passed or foreign_targets(job.config):
            continue
        try:
            evaluation_callbacks(as_config(job.config), build_operator(job.config), job.folder)
            passed.append(setting)
        except ValueError as error:
            if not plan.is_sweep:
                raise
            job.error = describe(error)


def _conclude(plan: Plan) -> None:
    failures = []
    for job in plan.jobs:
        if job.error is None and not (run := Run.open(job.folder)).finished:
            job.error = run.error or "It ended before it was finished."
        if job.error is not None:
            failures.append(f"  {job.folder.name}: {job.error}")
    if failures:
        raise InputError("\n".join([f"{len(failures)} of {len(plan.jobs)} jobs in {plan.folder} failed:", *failures]))
    if plan.is_sweep:
        say(f"All {len(plan.jobs)} jobs are finished. Compare them with `ppm report {shlex.quote(str(plan.folder))}`.")
    else:
        say(f"The model is {plan.folder / 'model.safetensors'}")
