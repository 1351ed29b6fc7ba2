"""Whole CT reconstructions: quality and time, beside svmbir and mbirtorch. See docs/reconstruction-speed.md.

python -m benchmarks.whole [--data FOLDER] [--cases chest] [--methods ours svmbir]
"""

import argparse
import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

from benchmarks.whole import methods, scans

CASES = {"chest": scans.chest, "tooth": scans.tooth}
# The values of snr_db that each peer is given. The best is checked to lie inside.
GRIDS = {
    "svmbir": {"chest": (36, 38, 40), "tooth": (38, 42, 46)},
    "mbirtorch": {"chest": (25, 30, 35), "tooth": (12, 18, 24)},
}
# Each changes one part of ours, to show what that part earns.
PARTS: list[dict[str, Any]] = [{"backend": "symmetric"}, {"plain_cg": True}, {"prior": "tv"}, {"weighted": False}]
METHODS = ("ours", *GRIDS)
Row = dict[str, Any]


def measure(method: str, case_name: str, data: Path, cache: Path) -> list[Row]:
    """In a process of its own, after a short call that imports, compiles and fills the method's cache."""
    os.environ["TORCHINDUCTOR_CACHE_DIR"] = str(cache.absolute() / "inductor")
    from benchmarks.meters import steadily_timed

    case, rows = CASES[case_name](data), []
    reconstruct = partial(getattr(methods, method), case, cache)

    def row(nonnegative: bool, **settings: Any) -> Row:
        slices, seconds = steadily_timed(partial(reconstruct, None, nonnegative, **settings))
        described = " ".join(f"{key}={value}" for key, value in settings.items())
        found = {"case": case_name, "nonnegative": nonnegative, "method": method, "settings": described}
        found |= {"seconds": round(seconds, 2), "metric": case.metric}
        found |= {"score": round(case.score(slices), 3), "best": False}
        print(*found.values(), flush=True)
        rows.append(found)
        return found

    reconstruct(1, False)
    for nonnegative in (False,) if method == "mbirtorch" else (False, True):
        grid = [{"snr_db": snr} for snr in GRIDS[method][case_name]] if method in GRIDS else [{}]
        tried = [row(nonnegative, **settings) for settings in grid]
        best = (max if case.higher_is_better else min)(tried, key=lambda one: one["score"])
        best["best"] = True
        if method in GRIDS and tried.index(best) in (0, len(grid) - 1):
            print(f"The best setting of {method} lies at the end of its grid. Widen GRIDS.")
    for settings in PARTS if (method, case_name) == ("ours", "chest") else ():
        row(False, **settings)
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", type=Path, default=os.environ.get("PPM_TEST_DATA", "../shared/data"))
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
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


if __name__ == "__main__":
    main()
