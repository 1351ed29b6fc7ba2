"""The tables and the plot of benchmarks/data_step.py."""

import math
from collections.abc import Sequence
from pathlib import Path

from matplotlib.figure import Figure

from benchmarks.contenders import CONTENDERS
from benchmarks.race import CERTIFIED_LEVEL, LEVELS, Race, Standing


def table(race: Race) -> str:
    """Markdown. Each time is followed by its ratio to that of our spectral map, and by the steps taken."""
    ours, cg = race.standings["spectral"], race.standings["cg"]
    head = ["method", "one step", *(f"ms to {100 * level:g} %" for level in LEVELS)]
    head += [f"ms to certify {100 * CERTIFIED_LEVEL:g} %", "set-up s", "peak MB", "pays after"]
    rows = [head, ["---", *["--:"] * (len(head) - 1)]]
    for name, standing in race.standings.items():
        times = [
            "–" if None in (seconds, own) else f"{_figure(1e3 * seconds)} ({_figure(seconds / own)}×, {steps:.3g})"
            for seconds, own, steps in zip(standing.seconds, ours.seconds, standing.steps, strict=True)
        ]
        certified = "" if standing.certified_seconds is None else _figure(1e3 * standing.certified_seconds)
        costs = [f"{standing.set_up_seconds:.1f}", f"{standing.peak_bytes / 1e6:.0f}", _break_even(standing, cg)]
        rows.append([CONTENDERS[name][0], f"{_figure(100 * standing.first_error)} %", *times, certified, *costs])

    t = race.seconds
    notes = [
        f"A then Aᵀ: {_figure(1e3 * t['pair'])} ms, {_figure(t['astra pair'] / t['pair'])}× faster than ASTRA's calls",
        f"one spectral call: {t['call'] / t['pair']:.2f} such pairs",
        *(
            f"{label} to 1e-6: {_figure(t[key] / t['call'])} such calls"
            for key, label in (("cg", "our CG"), ("astra cg", "CG through ASTRA"))
            if key in t
        ),
        f"building A: {race.operator_seconds:.1f} s",
    ]
    title = f"### {race.size}², σ = {race.sigma:g}, {race.images} image{'s' * (race.images > 1)}"
    return "\n".join([title, "", *(f"| {' | '.join(row)} |" for row in rows), "", "; ".join(notes) + ".", ""])


def _figure(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def _break_even(standing: Standing, cg: Standing) -> str:
    """After how many calls to 1 % the set-up has paid for itself, against our CG."""
    seconds, to_beat = (one.seconds[LEVELS.index(0.01)] for one in (standing, cg))
    if standing is cg or seconds is None or to_beat is None:
        return ""
    return f"{math.ceil(standing.set_up_seconds / (to_beat - seconds)):,}" if seconds < to_beat else "never"


def plot(races: Sequence[Race], path: Path) -> None:
    sizes, sigmas = (list(dict.fromkeys(getattr(race, key) for race in races)) for key in ("size", "sigma"))
    figure = Figure(figsize=(1.5 + 3.6 * len(sizes), 1 + 3 * len(sigmas)), layout="constrained")
    grid, lines = figure.subplots(len(sigmas), len(sizes), squeeze=False, sharey=True), {}
    for race in races:
        axes = grid[sigmas.index(race.sigma), sizes.index(race.size)]
        for name, standing in race.standings.items():
            label, colour = CONTENDERS[name][0], f"C{list(CONTENDERS).index(name)}"
            style = "o-" if label.startswith("ours") else ".--"
            points = [(1e3 * seconds, 100 * error) for seconds, error in standing.curve]
            (lines[label],) = axes.loglog(*zip(*points, strict=True), style, color=colour)
        axes.set(title=f"{race.size}², σ = {race.sigma:g}", xlabel="time of one call, ms")
        axes.grid(alpha=0.3)
    for axes in grid[:, 0]:
        axes.set_ylabel("true Res-NRMSE, %")
    figure.legend(lines.values(), lines, loc="outside lower center", ncols=min(5, 2 * len(sizes)), frameon=False)
    figure.savefig(path, dpi=100)
