"""The axes of a comparison: every setting in which its results differ, whatever the key."""

import hashlib
import json
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import PurePath
from typing import Any

from ppm.evaluation.identity import Identity
from ppm.evaluation.results import Results
from ppm.reports.tables import ERRORS

Value = str | float | None
Settings = dict[str, Value]

SEEDS = ("seed", "eval.seed")
# These change no figure. In place of the test set's keys stands its content.
_NO_SETTING = re.compile(
    r"(logger|import_paths|evaluates|init|changes)(\..*)?|name|task|trainer\.checkpoint_seconds"
    r"|eval(\.(root|images|(mace_)?every_n_epochs))?"
)
# Choosing one of these brings many keys along.
_CHOICES = ("test_set", "operator", "model", "loss", "optimizer", "schedule", "recipe", "prior")
_FIRST = (*_CHOICES, "sigma", "gamma")
_FEW_COLUMNS = 4
_PRIOR_NAMES = {"BM3D": "bm3d", "TotalVariation": "tv", "LearnedPrior": "learned", "CustomPrior": "custom"}


@dataclass(frozen=True)
class ComparedRun:
    """A run for `write_comparison`, with its results or the reason that it has none.

    Attributes:
        name: What the report calls the run.
        operator: The operator's name.
        sigma: Its σ, or None if that is unknown.
        gamma: Likewise its γ.
        choices: Its config, nested or by dotted key. This counts only if the results carry no config of their own.
        state: ``pending``, ``running``, ``interrupted``, ``failed`` or ``finished``.
        results: Its `Results`, if it has any.
        reason: Why it has none.
    """

    name: str
    operator: str
    sigma: float | None
    gamma: float | None
    choices: Mapping[str, Any]
    state: str
    results: Results | None = None
    reason: str = ""

    @property
    def config(self) -> Mapping[str, Any]:
        return (self.results and self.results.config) or self.choices

    def errors(self) -> dict[str, float]:
        """The learned map's measured errors."""
        row = self.results and self.results.row("ppm")
        return {column.key: value for column in ERRORS if (value := getattr(row, column.key, None)) is not None}


def settings_of(runs: Sequence[ComparedRun]) -> list[Settings]:
    """Everything that could change each run's figures, by dotted key. A key that is absent counts as null."""
    measured = [(run, run.results) for run in runs if run.results]
    test_sets = _test_set_names(measured)
    elsewhere = {_trained_for(run) for run, results in measured if _trained_for(run) != _pair(results)}
    operators: dict[str, list[Identity]] = {}
    every: list[Settings] = []
    for run in runs:
        settings = _configured(run)
        if results := run.results:
            settings |= {"sigma": results.sigma, "gamma": results.gamma, "eval.seed": results.settings.get("seed")}
            settings |= {"test_set": test_sets[_test_set(run, results)], "eval.mace_images": results.mace_images}
            settings["trained_for"] = _trained_for(run) if _trained_for(run) in elsewhere else None
            if results.identity:
                known = operators.setdefault(repr(sorted(operator_of(settings).items())), [])
                settings["operator.variant"] = _variant(results.identity, known) or None
        every.append({key: value for key, value in settings.items() if value is not None})
    return every


def operator_of(settings: Settings) -> Settings:
    return {key: value for key, value in settings.items() if key.partition(".")[0] == "operator" and value is not None}


def differing(every: Sequence[Settings]) -> list[str]:
    """The keys that do not have one value throughout, with the main choices first."""
    keys = dict.fromkeys([*_FIRST, *(key for settings in every for key in settings)])
    return [key for key in keys if len({settings.get(key) for settings in every}) > 1]


def telling(every: Sequence[Settings]) -> list[str]:
    """The keys for a table's columns. Of many, those are left out that merely follow a choice, as a model's recipe."""

    def kinds(*keys: str) -> int:
        return len({tuple(map(settings.get, (*_CHOICES, *keys))) for settings in every})

    keys = differing(every)
    return keys if len(keys) <= _FEW_COLUMNS else [key for key in keys if key in _FIRST or kinds(key) > kinds()]


def spelt(value: Value) -> str:
    if isinstance(value, float):
        return f"{value:g}" if float(f"{value:g}") == value else f"{value:.10g}"
    return "none" if value is None else str(value).removeprefix("ppm.operators.")


def flattened(config: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Value]]:
    """A group's ``_target_``, or else its ``name``, becomes the value of the group's own key."""
    title = "_target_" if "_target_" in config else "name"
    for key, value in config.items():
        if isinstance(value, Mapping):
            yield from flattened(value, f"{prefix}{key}.")
        else:
            yield prefix[:-1] if prefix and key == title else f"{prefix}{key}", _plain(value)


def _configured(run: ComparedRun) -> Settings:
    config, results = run.config, run.results
    settings: Settings = {
        "operator": run.operator,
        "model": results.network if results else None,
        **dict(flattened(config)),
    }
    if results and not results.config:
        # The run's config may be that of an earlier evaluation, so what the results say of themselves comes first.
        settings = {key: value for key, value in settings.items() if key.partition(".")[0] != "prior"}
        settings |= {"eval.sigma": None} | {f"eval.{key}": value for key, value in results.settings.items()}
        settings |= _prior_of(results)
    settings = {key: value for key, value in settings.items() if not _NO_SETTING.fullmatch(key)}
    if isinstance(init := config.get("init"), Mapping):
        settings["init"] = f"weights {str(init.get('sha256'))[:8]}"
    if changes := config.get("changes"):
        settings["changes"] = "; ".join(
            f"{change['key']} was {spelt(_plain(change['from']))} until step {change['step']}" for change in changes
        )
    return settings


def _prior_of(results: Results) -> Settings:
    """The keys behind a line such as ``BM3D(sigma=0.05, stride=3)``."""
    kind, _, arguments = (results.prior or "").removesuffix(")").partition("(")
    if kind not in _PRIOR_NAMES:
        return {"prior": results.prior}
    settings: Settings = {"prior": _PRIOR_NAMES[kind]}
    for argument in arguments.split(", "):
        name, _, text = argument.rpartition("=")
        settings[key := f"prior.{name or 'denoiser'}"] = text
        with suppress(ValueError):
            settings[key] = _plain(float(text))
    return settings | ({"prior.sigma": None} if settings.get("prior.sigma") == float(f"{results.gamma:g}") else {})


def _plain(value: Any) -> Value:
    if value is None or isinstance(value, str | int) or (isinstance(value, float) and math.isfinite(value)):
        return value
    text = json.dumps(value, separators=(",", ":"), default=repr, ensure_ascii=False)
    text = re.sub(r"(?<=\d)\.0(?=[,\]])", "", text).replace('"', "")
    return text if len(text) <= 64 else f"{text[:16]}… #{hashlib.sha256(ascii(text).encode()).hexdigest()[:6]}"


def _pair(results: Results) -> str:
    return f"σ={spelt(results.sigma)}, γ={spelt(results.gamma)}"


def _trained_for(run: ComparedRun) -> str:
    sigma, gamma = (spelt(_plain(run.config.get(key, getattr(run.results, key)))) for key in ("sigma", "gamma"))
    return f"σ={sigma}, γ={gamma}"


def _variant(identity: Identity, known: list[Identity]) -> int:
    """Numbers the operators that one config has stood for, as when a user's code was changed."""
    for number, other in enumerate(known):
        if identity.has_the_operator(other.shape, other.operator):
            return number
    known.append(identity)
    return len(known) - 1


def _root(run: ComparedRun) -> str:
    return str(dict(flattened(run.config)).get("eval.root") or "")


def _test_set(run: ComparedRun, results: Results) -> str:
    if results.identity:
        return results.identity.images
    return hashlib.sha256(ascii([results.test_set, results.images, _root(run)]).encode()).hexdigest()


def _test_set_names(measured: Sequence[tuple[ComparedRun, Results]]) -> dict[str, str]:
    """For each test set, the shortest of its names that no other has."""
    names: dict[str, list[str]] = {}
    for run, results in measured:
        key, count = _test_set(run, results), len(results.images)
        place = "/".join(PurePath(_root(run)).parts[-2:]) or results.test_set
        names.setdefault(key, [f"{results.test_set} ({count})", f"{place} ({count})", f"{place} ({count}) #{key[:8]}"])
    return {
        key: next((name for k, name in enumerate(own) if sum(one[k] == name for one in names.values()) == 1), key)
        for key, own in names.items()
    }
