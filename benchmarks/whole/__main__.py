"""Whole CT reconstructions: quality against time, beside svmbir and mbirtorch. See docs/reconstruction-speed.md.

python -m benchmarks.whole [--data FOLDER] [--cases chest] [--methods ours svmbir]
"""

import argparse
import multiprocessing
import os
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

from benchmarks.whole import methods, scans

CASES = {"chest": scans.chest, "tooth": scans.tooth}
_WEIGHTED = {"weight_type": "transmission"}
# For each case: the settings to try, and then the lengths at which the best of them is run again.
TRIALS: dict[str, dict[str, tuple[list[dict[str, Any]], list[int]]]] = {
    "ours": dict.fromkeys(CASES, ([{}], [2, 3, 4])),
    "svmbir": {
        "chest": ([_WEIGHTED | {"snr_db": snr} for snr in (36, 38, 40)], [8, 16]),
        "tooth": ([{"snr_db": snr} for snr in (36, 42)], [5]),
    },
    "mbirtorch": {
        "chest": ([_WEIGHTED | {"snr_db": snr} for snr in (30, 35)], [5]),
        "tooth": ([{"snr_db": snr} for snr in (30, 36)], [5]),
    },
}
Row = dict[str, Any]


def measure(method: str, case_name: str, data: Path, cache: Path) -> list[Row]:
    """In a process of its own. The first call includes the imports, and fills whatever the cache lacks."""
    os.environ["TORCHINDUCTOR_CACHE_DIR"] = str(cache.absolute() / "inductor")
    case, (trials, lengths) = CASES[case_name](data), TRIALS[method][case_name]
    mark = cache / f"{method}-{case_name}"

    def row(kind: str, settings: dict[str, Any], iterations: int | None = None) -> Row:
        start = time.perf_counter()
        slices = getattr(methods, method)(case, cache, iterations, **settings)
        seconds, described = time.perf_counter() - start, " ".join(f"{key}={value}" for key, value in settings.items())
        found = {"case": case_name, "method": method, "call": kind, "settings": described, "iterations": iterations}
        found |= {"seconds": round(seconds, 2), "metric": case.metric, "score": round(case.score(slices), 3)}
        print(*found.values(), flush=True)
        return found

    rows = [row("first, warm cache" if mark.exists() else "first, empty cache", trials[0])]
    mark.touch()
    whole = [row("warm", settings) for settings in trials]
    best = (max if case.higher_is_better else min)(range(len(trials)), key=lambda k: whole[k]["score"])
    return rows + whole + [row("warm", trials[best], iterations) for iterations in lengths]


def plot(rows: list[Row], path: Path) -> None:
    from matplotlib.figure import Figure

    from benchmarks.axes import label_times

    cases = list(dict.fromkeys(row["case"] for row in rows))
    figure = Figure(figsize=(4.6 * len(cases), 3.6), layout="constrained")
    for axes, case in zip(figure.subplots(1, len(cases), squeeze=False)[0], cases, strict=True):
        for number, method in enumerate(TRIALS):
            warm = [row for row in rows if (row["case"], row["method"], row["call"]) == (case, method, "warm")]
            if warm:
                best = sorted((row["seconds"], row["score"]) for row in warm if row["settings"] == warm[-1]["settings"])
                axes.plot(*zip(*best, strict=True), "o-", color=f"C{number}", label=method)
                axes.plot(*zip(*((row["seconds"], row["score"]) for row in warm), strict=True), f".C{number}")
                axes.set(title=case, xlabel="seconds, warm", ylabel=warm[0]["metric"], xscale="log")
        label_times(axes)
        axes.grid(alpha=0.3)
        axes.legend()
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", type=Path, default=os.environ.get("PPM_TEST_DATA", "../shared/data"))
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--methods", nargs="+", choices=TRIALS, default=list(TRIALS))
    parser.add_argument("--output", type=Path, default=Path("outputs/benchmark"))
    options = parser.parse_args()
    if not (options.data / "hard" / "chest.h5").is_file():
        parser.error(f"{options.data} has no hard/chest.h5; give --data, or set PPM_TEST_DATA")
    from benchmarks.meters import machine
    from benchmarks.whole.__main__ import measure as importable
    from ppm.evaluation.results import write_csv

    (cache := options.output / "cache").mkdir(parents=True, exist_ok=True)
    rows: list[Row] = []
    for case in options.cases:
        for method in options.methods:
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                found = pool.submit(importable, method, case, options.data, cache).result()
            rows += [{"machine": machine()} | row for row in found]
            write_csv(options.output / "whole.csv", rows)
    plot(rows, options.output / "quality-against-time.png")


if __name__ == "__main__":
    main()
