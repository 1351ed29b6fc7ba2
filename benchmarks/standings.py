"""The CSV file, the summary and the plot of benchmarks/data_step.py."""

import csv
import io
import math
from collections.abc import Sequence
from pathlib import Path

from matplotlib import colormaps
from matplotlib.figure import Figure

from benchmarks.axes import label_times
from benchmarks.contenders import CONTENDERS
from benchmarks.race import CERTIFIED_LEVEL, LEVELS, Race, Standing

Row = dict[str, str]


def _percent(level: float) -> str:
    return f"{100 * level:g}%"


_TO_LEVEL = [f"{unit}_to_{_percent(level)}" for level in LEVELS for unit in ("ms", "steps")]
_CERTIFY = f"ms_to_certify_{_percent(CERTIFIED_LEVEL)}"
COLUMNS = [
    *("machine", "size", "views", "sigma", "images", "method", "one_step_error_%", *_TO_LEVEL, _CERTIFY),
    *("ms_one_step", "ms_A_and_At", "ms_to_1e-6", "set_up_s", "peak_MB"),
    *("pays_after_calls", "pays_after_calls_against_circulant"),
]


def rows(race: Race, machine: str) -> list[Row]:
    """One for each method. A cell is empty where the method did not get there, or the figure does not apply."""
    problem = {key: f"{getattr(race, key):g}" for key in ("size", "views", "sigma", "images")}
    found = []
    for name, standing in race.standings.items():
        plain, untrained = (race.standings.get("fourier_" * ("fourier" in name) + one) for one in ("cg", "circulant"))
        to_levels = (
            value
            for seconds, steps in zip(standing.seconds, standing.steps, strict=True)
            for value in (_ms(seconds), steps)
        )
        figures = {
            "one_step_error_%": 100 * standing.first_error,
            **dict(zip(_TO_LEVEL, to_levels, strict=True)),
            _CERTIFY: _ms(standing.certified_seconds),
            "ms_one_step": _ms(standing.curve[0][0]),
            "ms_A_and_At": _ms(standing.pair_seconds),
            "ms_to_1e-6": _ms(standing.exact_seconds),
            "set_up_s": standing.set_up_seconds,
            "peak_MB": standing.peak_bytes / 1e6,
        }
        cells = {column: _figure(value) for column, value in figures.items()}
        cells["pays_after_calls"] = _break_even(standing, plain)
        cells["pays_after_calls_against_circulant"] = _break_even(standing, untrained)
        found.append({"machine": machine, **problem, "method": CONTENDERS[name][0], **cells})
    return found


def as_csv(table: Sequence[Row]) -> str:
    text = io.StringIO()
    writer = csv.DictWriter(text, COLUMNS, lineterminator="\n")
    writer.writeheader()
    writer.writerows(table)
    return text.getvalue()


def summary(race: Race) -> str:
    """Markdown: the milliseconds to each level, and their ratio to the quickest method's."""
    times = [standing.seconds for standing in race.standings.values()]
    best = [min(filter(None, column), default=math.nan) for column in zip(*times, strict=True)]
    lines = [
        [f"{race.size}², σ = {race.sigma:g}", "one step", *(f"ms to {100 * level:g} %" for level in LEVELS)],
        ["---", *["--:"] * (1 + len(LEVELS))],
    ]
    for name, standing in race.standings.items():
        pairs = zip(standing.seconds, best, strict=True)
        cells = [f"{_figure(_ms(own))} ({_figure(own / least)}×)" if own else "–" for own, least in pairs]
        lines.append([CONTENDERS[name][0], f"{_figure(100 * standing.first_error)} %", *cells])
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def _ms(seconds: float | None) -> float | None:
    return None if seconds is None else 1e3 * seconds


def _figure(value: float | None) -> str:
    return "" if value is None else f"{value:.0f}" if value >= 100 else f"{value:.3g}"


def _break_even(standing: Standing, cg: Standing | None) -> str:
    """After how many calls to 1 % the set-up has paid for itself, against a CG on the same operator."""
    if cg is None or standing is cg:
        return ""
    seconds, to_beat = (one.seconds[LEVELS.index(0.01)] for one in (standing, cg))
    if seconds is None or to_beat is None:
        return ""
    extra = max(0, standing.set_up_seconds - cg.set_up_seconds)
    return str(math.ceil(extra / (to_beat - seconds))) if seconds < to_beat else "never"


def _colour(name: str) -> int:
    """A method is dark on ASTRA's model and light on the Fourier operator."""
    method = "spectral" if name == "fourier" else name.removeprefix("fourier_")
    return 2 * [other for other in CONTENDERS if "fourier" not in other].index(method) + (method != name)


def plot(races: Sequence[Race], path: Path) -> None:
    sizes, sigmas = (list(dict.fromkeys(getattr(race, key) for race in races)) for key in ("size", "sigma"))
    figure = Figure(figsize=(3 + 3.6 * len(sizes), 1.5 + 3 * len(sigmas)), layout="constrained")
    grid, lines = figure.subplots(len(sigmas), len(sizes), squeeze=False, sharey=True), {}
    for race in races:
        axes = grid[sigmas.index(race.sigma), sizes.index(race.size)]
        for name, standing in race.standings.items():
            label, colour = CONTENDERS[name][0], colormaps["tab20"](_colour(name))
            style = "o-" if label.startswith("ours") else ".--"
            points = [(1e3 * seconds, 100 * error) for seconds, error in standing.curve]
            (lines[label],) = axes.loglog(*zip(*points, strict=True), style, color=colour)
        axes.set(title=f"{race.size}², σ = {race.sigma:g}", xlabel="time of one call, ms")
        label_times(axes)
        axes.grid(alpha=0.3)
    for axes in grid[:, 0]:
        axes.set_ylabel("true Res-NRMSE, %")
    figure.legend(lines.values(), lines, loc="outside lower center", ncols=min(4, 1 + len(sizes)), frameon=False)
    figure.savefig(path, dpi=100)
