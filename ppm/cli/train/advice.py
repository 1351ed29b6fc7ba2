"""Telling the user where a sweep trains more maps than it needs."""

import math
from collections.abc import Callable

from ppm.cli.messages import say
from ppm.cli.train.config import trains_a_range
from ppm.cli.train.planning import Job


def point_out_shared_maps(jobs: list[Job]) -> None:
    series = _grouped([job for job in jobs if not trains_a_range(job.config)], _differ_only_in_sigma_and_gamma)
    for members in series:
        for group in _grouped(members, lambda one, other: math.isclose(_ratio(one), _ratio(other))):
            say(
                f"{' and '.join(job.label for job in group)} share the ratio σ/γ = {_ratio(group[0]):.4g}, so they "
                "learn the same map. They differ only in the test measurement's noise and the prior's strength."
            )
    if series and not series[0][0].resumes:
        values = {key: sorted({job.config[key] for job in series[0]}) for key in ("sigma", "gamma")}
        ranges = (
            f"'{key}=[{each[0]:g},{each[-1]:g}]'" if each[1:] else f"{key}={each[0]:g}" for key, each in values.items()
        )
        grid = (f"{key}={','.join(f'{value:g}' for value in each)}" for key, each in values.items())
        say(
            f"One map can serve all {len(series[0])} pairs of σ and γ: train it with {' '.join(ranges)}, then run "
            f"`ppm evaluate -m run=RUN {' '.join(grid)}`."
        )


def _grouped(jobs: list[Job], belong_together: Callable[[Job, Job], bool]) -> list[list[Job]]:
    """The groups of two or more."""
    groups: list[list[Job]] = []
    for job in jobs:
        if group := next((group for group in groups if belong_together(group[0], job)), None):
            group.append(job)
        else:
            groups.append([job])
    return [group for group in groups if len(group) > 1]


def _differ_only_in_sigma_and_gamma(one: Job, other: Job) -> bool:
    return all(value == other.config[key] for key, value in one.config.items() if key not in ("sigma", "gamma"))


def _ratio(job: Job) -> float:
    return job.config["sigma"] / job.config["gamma"]
