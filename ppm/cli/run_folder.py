"""A run's folder, and its record ``run.json``: the resolved config, and how far the run has come."""

import json
import os
import re
import sys
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, get_args

from ppm.atomic import write_text
from ppm.cli.operator_setup import build_model, build_operator
from ppm.cli.targets import foreign_targets, has_target, require_trust
from ppm.errors import InputError

if TYPE_CHECKING:
    from ppm.prox.deep import LearnedMap

FORMAT_VERSION = 2
RECORD = "run.json"
# An evaluation with a folder of its own lies below this one by default. Its record's config has the key EVALUATES.
PAIRS, EVALUATES = "pairs", "evaluates"
RESULTS = ("model.safetensors", "weights.safetensors", "results.json", "results.csv", "report.html", "figures", PAIRS)
State = Literal["pending", "running", "interrupted", "failed", "finished"]
_STORED = ("state", "error", "label", "sweep", "id", "config", "starts", "changes")
_ESSENTIAL_KEYS = {"name", "sigma", "gamma", "seed", "operator", "model", "recipe"}


@dataclass
class Run:
    """``config`` came from a file, so it is data: only ``load_map`` and ``ppm train`` turn it into objects.

    A run that was killed outright still has the state ``running``. ``starts`` has the provenance of each start,
    and ``changes`` each key that a resume changed, both with their step. Version 1 has neither.
    """

    path: Path
    config: dict[str, Any]
    state: State = "pending"
    error: str | None = None
    label: str = ""
    sweep: str | None = None
    id: str = field(default_factory=lambda: uuid.uuid4().hex[:16])
    starts: list[dict[str, Any]] = field(default_factory=list)
    changes: list[dict[str, Any]] = field(default_factory=list)

    @classmethod
    def open(cls, path: str | os.PathLike[str]) -> "Run":
        folder = Path(path)
        record = folder / RECORD
        if not record.is_file():
            if not folder.exists():
                raise InputError(f"There is no run at {folder}: it does not exist.")
            inner = next(folder.glob(f"*/{RECORD}"), None)
            advice = f" Name one of the runs inside it, such as {inner.parent}." if inner else ""
            raise InputError(f"{folder} is not the folder of a run: it has no {RECORD}.{advice}")
        try:
            fields = json.loads(record.read_text(encoding="utf-8-sig"))
            if (version := fields.pop("format_version")) <= FORMAT_VERSION:
                run = cls(folder, **fields)
                if run.state in get_args(State) and run.config.keys() >= _ESSENTIAL_KEYS:
                    return run
                raise KeyError
        except (ValueError, TypeError, KeyError, AttributeError) as error:
            raise InputError(f"{record} is damaged, or was not written by ppm train.") from error
        raise InputError(f"{record} has format {version}, newer than this version reads. Upgrade deep-ppm.")

    @property
    def finished(self) -> bool:
        return self.state == "finished"

    @property
    def model_path(self) -> Path:
        return self.path / ("weights.safetensors" if self.config["operator"] is None else "model.safetensors")

    def require_training(self) -> None:
        if EVALUATES in self.config:
            raise InputError(f"{self.path} holds an evaluation, and no map. Name the run that it evaluates.")

    def require_model(self) -> None:
        self.require_training()
        if not self.model_path.is_file():
            raise InputError(f"{self.path} has no model yet. Finish it with `ppm train resume={self.path}`.")

    def load_map(self, trust: bool = False) -> "LearnedMap":
        """The trained map. A user's own operator or network is imported as the config says, which needs ``trust``."""
        import ppm

        self.require_model()
        config = self.config
        require_trust([config["operator"], config["model"]], self.path, trust)
        A = build_operator(config) if foreign_targets(config["operator"]) else None
        return ppm.load(
            self.model_path, operator=A, network=build_model(config) if has_target(config["model"]) else None
        )

    def set_results_aside(self) -> None:
        """Move the model and its evaluation, which further training is about to outdate, into ``earlier/``."""
        number = 1
        while (earlier := self.path / "earlier" / str(number)).exists():
            number += 1
        for name in RESULTS:
            if (self.path / name).exists():
                earlier.mkdir(parents=True, exist_ok=True)
                (self.path / name).rename(earlier / name)

    def record(self, state: State, error: str | None = None) -> None:
        self.state, self.error = state, error
        fields = {name: getattr(self, name) for name in _STORED}
        write_text(self.path / RECORD, json.dumps({"format_version": FORMAT_VERSION, **fields}, indent=2) + "\n")


def find_runs(path: str | os.PathLike[str]) -> list[Run]:
    """Every run and evaluation in or below ``path``. A sweep's jobs have a record before they start."""
    if not (folder := Path(path)).is_dir():
        return [Run.open(folder)]
    return [Run.open(inner) for inner in folders_with(RECORD, folder)]


def folders_with(name: str, folder: Path) -> list[Path]:
    """In or below ``folder``, without what later results have outdated."""
    outdated = re.compile(r"(^|/)(earlier/\d+|evaluations/epoch_\d+)/")
    return sorted(
        file.parent for file in folder.rglob(name) if not outdated.search(file.relative_to(folder).as_posix())
    )


@contextmanager
def exclusive(folder: Path) -> Iterator[None]:
    """Keep other processes from training in ``folder``. The lock ends with its holder, even a killed one."""
    folder.mkdir(parents=True, exist_ok=True)
    with (folder / ".lock").open("a") as lock:
        if sys.platform != "win32":
            import fcntl

            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise InputError(f"Another process is training in {folder}. Wait for it, or stop it.") from None
            except OSError:
                pass  # Some cluster file systems have no locks.
        yield
