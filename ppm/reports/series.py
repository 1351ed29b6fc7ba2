"""Results pooled over their seeds, and ranked among those that were given the same measurements."""

import math
import statistics
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

from ppm.evaluation.results import Results
from ppm.reports.axes import SEEDS, ComparedRun, Settings, differing, operator_of, spelt
from ppm.reports.tables import REFINED, Column, number

T = TypeVar("T")
OLD, OTHER_SEEDS = "‡", "§"


class Member(NamedTuple):
    run: ComparedRun
    results: Results
    settings: Settings

    @property
    def seeds(self) -> tuple[Hashable, ...]:
        return tuple(map(self.settings.get, SEEDS))


class Estimate(NamedTuple):
    """The mean over seeds, and the sample standard deviation, which one seed does not have."""

    mean: float
    deviation: float | None

    def text(self, column: Column) -> str:
        mean = number(self.mean, column)
        if self.deviation is None or mean.startswith("<"):
            return mean
        return f"{mean} ± {self.deviation * column.scale:.{len(mean.partition('.')[2])}f}"


@dataclass(eq=False)
class Series:
    """Results that differ in their seeds alone. ``copies`` repeat one of the ``members``, and are not counted."""

    settings: Settings
    members: list[Member]
    copies: list[Member]
    has_other_seeds: bool = False

    @property
    def results(self) -> Results:
        return self.members[0].results

    @property
    def measurements(self) -> Hashable:
        """What decides y, apart from the seeds."""
        noise = self.results.settings.get("sigma", self.results.sigma)
        operator = frozenset(operator_of(self.settings).items())
        return self.settings["test_set"], self.results.mace_images, operator, noise

    @property
    def noise_seeds(self) -> frozenset[Hashable]:
        return frozenset(Counter(member.settings.get("eval.seed") for member in self.members).items())

    @property
    def marks(self) -> str:
        """Why it is not ranked, if it is not."""
        is_refined = any(member.results.refined for member in self.members)
        return REFINED * is_refined + OLD * (self.results.identity is None) + OTHER_SEEDS * self.has_other_seeds

    def label(self, keys: Iterable[str]) -> str:
        return ", ".join(f"{key}={spelt(self.settings.get(key))}" for key in keys) or self.results.operator

    def values(self, key: str) -> list[float]:
        """The learned map's figure for each seed, or none if one seed lacks it: the others' mean would flatter."""
        values = [getattr(member.results.row("ppm"), key, None) for member in self.members]
        return [] if None in values else values  # type: ignore[return-value]

    def estimate(self, key: str) -> Estimate | None:
        values = self.values(key)
        return Estimate(statistics.fmean(values), statistics.stdev(values) if values[1:] else None) if values else None

    def text(self, column: Column) -> str:
        return estimate.text(column) if (estimate := self.estimate(column.key)) else number(None, column)


def grouped(things: Iterable[T], key: Callable[[T], Hashable]) -> list[list[T]]:
    groups = defaultdict(list)
    for thing in things:
        groups[key(thing)].append(thing)
    return list(groups.values())


def pooled(members: Sequence[Member]) -> list[list[Series]]:
    """The series, in a group for each set of measurements."""
    alike = grouped(members, lambda member: frozenset(_without_seeds(member.settings).items()))
    every = [series for group in alike for series in _series_of(group)]
    keys = differing([series.settings for series in every])
    every.sort(key=lambda series: [_order(series.settings.get(key)) for key in keys])
    groups = grouped(every, lambda series: series.measurements)
    for group in groups:
        counts = Counter(series.noise_seeds for series in group if not series.marks)
        usual = max(counts, key=lambda seeds: (counts[seeds] > 1, len(seeds), counts[seeds]), default=None)
        for series in group:
            series.has_other_seeds = not series.marks and series.noise_seeds != usual
    return groups


def ranking(group: Sequence[Series], column: Column) -> list[Series]:
    """The best first, of series that share their measurements. It is empty unless there are two to compare."""
    means = {series: found.mean for series in group if not series.marks and (found := series.estimate(column.key))}
    return sorted(means, key=lambda series: column.sign * means[series]) if len(means) > 1 and column.sign else []


def winners(group: Sequence[Series], column: Column) -> list[Series]:
    """The best, with any that a reader cannot tell from it, since their means are printed alike."""
    ranked = ranking(group, column)
    shown = [series.text(column).partition(" ")[0] for series in ranked]
    return [series for series, mean in zip(ranked, shown, strict=True) if mean == shown[0]]


def _series_of(alike: list[Member], labels: Sequence[str] = ("name", "run")) -> list[Series]:
    """One series, unless a seed has two outcomes: then they differ in what no config shows, such as a user's code."""
    members: dict[Hashable, Member] = {}
    copies = []
    for member in alike:
        if (first := members.setdefault(member.seeds, member)) is member:
            continue
        if not labels or _is_a_copy(member, first):
            copies.append(member)
            continue
        for one in alike:
            one.settings[labels[0]] = one.results.operator if labels[0] == "name" else one.run.name
        parts = grouped(alike, lambda one: one.settings[labels[0]])
        if len(parts) == 1:
            for one in alike:
                del one.settings[labels[0]]
        return [series for part in parts for series in _series_of(part, labels[1:])]
    return [Series(_without_seeds(alike[0].settings), list(members.values()), copies)]


def _is_a_copy(one: Member, other: Member) -> bool:
    weights = {member.results.identity and member.results.identity.weights for member in (one, other)}
    errors, others = one.run.errors(), other.run.errors()
    return len(weights) == 1 and all(
        math.isclose(errors[key], others.get(key, math.nan), rel_tol=1e-4, abs_tol=1e-6) for key in errors
    )


def _without_seeds(settings: Settings) -> Settings:
    return {key: value for key, value in settings.items() if key not in SEEDS}


def _order(value: object) -> tuple[int, float, str]:
    return (1, value, "") if isinstance(value, int | float) else (0, 0, "") if value is None else (2, 0, str(value))
