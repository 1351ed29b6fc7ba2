"""One Weights & Biases run for each of our runs, however often it is resumed. No fault of W&B's costs the run."""

import inspect
import os
import signal
import tempfile
import urllib.error
import urllib.request
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pytorch_lightning.loggers import Logger, WandbLogger

from ppm.atomic import write_text
from ppm.errors import InputError
from ppm.training.resumable import ResumableModule
from ppm.training.signals import Interrupted
from ppm.training.wandb_parts import STEP, Parts

_SECONDS_TO_CONNECT = 10
_SECONDS_TO_START = 45
_SECONDS_TO_FINISH = 45  # A requeue has 120, for this and the checkpoint.
_SECONDS_TO_UPLOAD_THE_MODEL = 600
# We set these, so that a resumed run goes on in the same place.
_OUR_ARGUMENTS = {"id", "dir", "name", "resume", "resume_from", "fork_from", "reinit", "anonymous"}


def wandb_mode(asked: str = "auto") -> tuple[str, str]:
    """The mode that a run would start in, and why. No server is contacted."""
    os.environ.setdefault("WANDB_ERROR_REPORTING", "false")  # or even an offline client reports to its maker
    if asked != "auto":
        return asked, "logger.mode says so"
    import wandb

    settings = wandb.setup().settings
    mode = os.environ.get("WANDB_MODE") or settings.mode
    if mode != "online" or os.environ.get("WANDB_MODE"):
        return "offline" if mode == "dryrun" else mode, "WANDB_MODE or W&B's settings file says so"
    if _has_key():
        return "online", f"there is a key for {settings.base_url}"
    return "offline", "there is no key; `wandb login` stores one"


def client_arguments() -> list[str]:
    """Those of ``wandb.init`` that a user may set."""
    import wandb

    return [name for name in inspect.signature(wandb.init).parameters if name not in _OUR_ARGUMENTS]


@dataclass
class Tracking:
    """The loggers of one job.

    Attributes:
        folder, id, config: Of our run.
        say: Tells the user of a fault, and how to upload.
        module: What is trained, if anything. Its saved weights' metrics become the summary.
    """

    folder: Path
    id: str
    config: dict[str, Any]
    say: Callable[[str], None]
    module: ResumableModule | None = None

    @contextmanager
    def loggers(
        self, own: Sequence[Logger], options: Mapping[str, Any] | None, model: Path | None = None
    ) -> Iterator[list[Logger]]:
        """A user's ``own``, and ours if there are ``options`` for ``wandb.init``. One that cannot start is left out.

        If the block ends without an error, ours logs the file ``model`` as an artifact.
        """
        with ExitStack() as stack:
            if options is not None or any(isinstance(logger, WandbLogger) for logger in own):
                stack.enter_context(_own_folders(self.folder / "wandb"))
                stack.enter_context(self._finishing())
            started = [logger for logger in own if self._takes_the_config(logger)]
            ours = None if options is None else self._started(options)
            if self.module is None:  # or else the Trainer does it
                stack.push(lambda kind, *_: _finalize(started, "success" if kind is None else "failed"))
            yield started if ours is None else [*started, ours]
            if ours is not None and model is not None:
                with self.forgiven("store the model"):
                    self._store(ours.experiment, model)

    @contextmanager
    def forgiven(self, action: str) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            self.say(f"W&B could not {action}, and the run goes on: {error}")

    def _takes_the_config(self, logger: Logger) -> bool:
        if not isinstance(logger, WandbLogger):
            logger.log_hyperparams(self.config)
            return True
        logger.log_metrics = self.forgiven("log")(logger.log_metrics)  # type: ignore[method-assign]
        with self.forgiven("start"):
            logger.log_hyperparams(self.config)
            return True
        return False

    def _started(self, options: Mapping[str, Any]) -> "_Logger | None":
        mode, has_key, parts = None, False, Parts(self.folder, self.id)
        with self.forgiven("start"):  # Even its settings come from a service, which may be slow to start.
            parts.drop_the_empty()
            mode, has_key = wandb_mode(options["mode"])[0], _has_key()
        if mode is None:
            return None
        if mode == "online":
            if not has_key:
                raise InputError("W&B has no key. Run `wandb login`, or set logger.mode=offline.")
            if parts.await_a_sync():
                self.say("An earlier part of this run is not synced yet. This one stays offline, to keep their order.")
            elif fault := _why_unreachable():
                self.say(f"W&B's server cannot be reached from here: {fault}")
            elif logger := self._start(options, mode, parts):
                return logger
            mode = "offline"
        if (logger := self._start(options, mode, parts)) and mode == "offline":
            self.say(f"W&B is logging offline. To upload, run `wandb login`, then `{parts.sync_command()}`.")
        return logger

    def _start(self, options: Mapping[str, Any], mode: str, parts: Parts) -> "_Logger | None":
        import wandb

        settings = {"console": "off", "quiet": True, "silent": mode != "online"}
        limits = {"init_timeout": _SECONDS_TO_START, "finish_timeout": _SECONDS_TO_FINISH}
        with self.forgiven(f"start {mode}"):
            arguments = {"mode": mode, "settings": wandb.Settings(**settings | limits | options.get("settings", {}))}
            logger = _Logger(save_dir=self.folder, id=self.id, resume="allow", **{**options, **arguments})
            logger.log_hyperparams(self.config)
            logger.go_on_from(parts, self)
            return logger
        return None

    def _store(self, run: Any, model: Path) -> None:
        import wandb

        artifact = wandb.Artifact(f"model-{self.id}", type="model", metadata={"run": run.name})
        artifact.add_file(str(model))
        logged = run.log_artifact(artifact)
        if run.settings.mode == "online":
            logged.wait(_SECONDS_TO_UPLOAD_THE_MODEL)

    @contextmanager
    def _finishing(self) -> Iterator[None]:
        """Ends the open run, whichever logger began it. Otherwise the next job of a sweep would log into it."""
        import wandb

        exit_code, comes_back = 1, False
        try:
            yield
            exit_code = 0
        except Interrupted as stop:
            comes_back = stop.number != signal.SIGINT
            exit_code = 128 + stop.number if comes_back else 255  # which W&B shows as killed
            raise
        except SystemExit:  # submitit's requeue of an evaluation
            comes_back = "SUBMITIT_EXECUTOR" in os.environ
            raise
        finally:
            if (run := wandb.run) is not None:
                with self.forgiven("write the summary"):
                    run.summary.update(self._summary())
                    if comes_back:
                        run.mark_preempting()
                with self.forgiven("finish"):
                    run.finish(exit_code)

    def _summary(self) -> dict[str, float]:
        """W&B's own would hold the last validation, which need not be that of the model."""
        if self.module is None or (step := self.module.best["step"]) < 0:
            return {}
        rows = [row for row in self.module.history if row["step"] == step]
        metrics = {name: value for row in rows for name, value in row.items() if name.startswith("val/")}
        return metrics | {"val/loss": self.module.best["loss"], "val/step": step}


class _Logger(WandbLogger):
    """Numbers its rows on from the run's earlier parts. Offline, each part would start at 0 and replace the others."""

    def go_on_from(self, parts: Parts, tracking: Tracking) -> None:
        """Log again the rows that the checkpoint has and a killed part has lost."""
        self.forgiven, self.counter = tracking.forgiven, parts.folder / "next-row"
        history = tracking.module.history if tracking.module else []
        try:
            self.row = int(self.counter.read_text(encoding="utf-8"))
        except (OSError, ValueError):
            self.row = 2 * len(history) + 100 if parts.files else 0  # more than a part without a counter has logged
        self.row = max(self.row, self.experiment.step)
        logged = parts.logged()
        for row in history:
            if lost := {name: row[name] for name in row if name != "step" and (row["step"], name) not in logged}:
                self.log_metrics(lost, int(row["step"]))

    def log_metrics(self, metrics: Mapping[str, Any], step: int | None = None) -> None:
        with self.forgiven("log"):
            row, self.row = self.row, self.row + 1
            write_text(self.counter, str(self.row))
            self.experiment.log({**metrics, **({} if step is None else {STEP: step})}, step=row, commit=True)


def _finalize(loggers: Sequence[Logger], status: str) -> None:
    for logger in loggers:
        logger.finalize(status)


def _has_key() -> bool:
    """Where the client looks. Its own check may prompt, or contact the server."""
    import wandb
    from wandb.sdk.lib.wbauth import read_netrc_auth

    settings = wandb.setup().settings
    from_environment = os.environ.get("WANDB_API_KEY") or os.environ.get("WANDB_IDENTITY_TOKEN_FILE")
    try:
        return bool(from_environment or settings.api_key or read_netrc_auth(host=settings.base_url))
    except wandb.Error:
        return False


def _why_unreachable() -> str | None:
    """Left to itself, the client retries until its time is up."""
    import wandb

    try:
        urllib.request.urlopen(wandb.setup().settings.base_url, timeout=_SECONDS_TO_CONNECT).close()
    except urllib.error.HTTPError:
        return None
    except OSError as error:
        reason = getattr(error, "reason", error)
        # The client may trust certificates that Python does not.
        return None if "CERTIFICATE" in str(reason) else str(reason)
    return None


@contextmanager
def _own_folders(inside: Path) -> Iterator[None]:
    """Stage artifacts in the run's folder, so that they travel with it. The cache stays at home, if it can."""
    from wandb import env

    names = [env.DATA_DIR, env.CACHE_DIR]
    with suppress(OSError):
        (cache := env.get_cache_dir()).mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=cache).close()
        names.remove(env.CACHE_DIR)
    with ExitStack() as stack:
        for name in names:
            if name in os.environ:
                stack.callback(os.environ.__setitem__, name, os.environ[name])
            else:
                stack.callback(os.environ.pop, name)
            os.environ[name] = str((inside / name.lower()).absolute())
        yield
