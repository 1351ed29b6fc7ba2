"""One Weights & Biases run for each of our runs, however often it is resumed. No fault of W&B's costs the run."""

import os
import shlex
import tempfile
import urllib.error
import urllib.request
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from pytorch_lightning.loggers import WandbLogger

from ppm.atomic import write_text
from ppm.cli.messages import say
from ppm.cli.run_folder import Run
from ppm.errors import InputError

_SECONDS_TO_CONNECT = 10
_SECONDS_TO_START = 45
_SECONDS_TO_FINISH = 45  # A requeue has 120, for this and the checkpoint.
_SECONDS_TO_UPLOAD_THE_MODEL = 600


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


@contextmanager
def wandb_run(run: Run, steps_taken: int, stores_model: bool = True) -> Iterator[WandbLogger | None]:
    """If the block ends without an error, the model is logged as an artifact. Gives None if W&B cannot start at all."""
    with _writable_folders(run.path / "wandb"):
        logger = _started(run, steps_taken)
        import wandb

        exit_code = 1
        try:
            yield logger
            exit_code = 0
            if logger is not None and stores_model:
                with _forgiven("store the model"):
                    model = wandb.Artifact(f"model-{run.id}", type="model", metadata={"run": run.label})
                    model.add_file(str(run.model_path))
                    logged = logger.experiment.log_artifact(model)
                    if logger.experiment.settings.mode == "online":
                        logged.wait(_SECONDS_TO_UPLOAD_THE_MODEL)
        finally:
            with _forgiven("finish"):
                wandb.finish(exit_code)  # or the next job of a sweep would log into this run


class _Logger(WandbLogger):
    """Numbers its rows on from the run's earlier parts. Offline, each part would start at 0 and replace the others."""

    def count_from(self, counter: Path, steps_taken: int) -> None:
        self.counter = counter
        try:
            self.row = int(counter.read_text(encoding="utf-8"))
        except (OSError, ValueError):
            self.row = 2 * steps_taken + 100 if steps_taken else 0  # more than a part without a counter can have logged
        self.row = max(self.row, self.experiment.step)

    def log_metrics(self, metrics: Mapping[str, Any], step: int | None = None) -> None:
        with _forgiven("log"):
            row, self.row = self.row, self.row + 1
            write_text(self.counter, str(self.row))
            position = {} if step is None else {"trainer/global_step": step}
            self.experiment.log({**metrics, **position}, step=row, commit=True)


def _started(run: Run, steps_taken: int) -> _Logger | None:
    mode, _ = wandb_mode(run.config["logger"]["mode"])
    logger = None
    if mode == "online":
        if not _has_key():
            raise InputError("W&B has no key. Run `wandb login`, or set logger.mode=offline.")
        if fault := _why_unreachable():
            say(f"W&B's server cannot be reached from here: {fault}")
        else:
            logger = _start(run, mode, steps_taken)
        mode = "offline" if logger is None else mode
    logger = logger or _start(run, mode, steps_taken)
    if logger is not None and mode == "offline":
        folders = shlex.quote(str(run.path / "wandb"))
        say(f"W&B is logging offline. To upload, run `wandb login`, then `wandb sync {folders}/offline-run-*`.")
    return logger


def _start(run: Run, mode: str, steps_taken: int) -> _Logger | None:
    import wandb

    options = run.config["logger"]
    limits = {"init_timeout": _SECONDS_TO_START, "finish_timeout": _SECONDS_TO_FINISH}
    logger = _Logger(
        save_dir=run.path,
        id=run.id,
        name=str(options.get("run_name") or run.label),
        project=str(options["project"]),
        entity=options["entity"],
        group=options["group"] or run.sweep,
        mode=mode,
        resume="allow",
        settings=wandb.Settings(console="off", quiet=True, silent=mode != "online", **limits),
    )
    with _forgiven(f"start {mode}"):
        logger.log_hyperparams(run.config)
        logger.count_from(run.path / "wandb" / "next-row", steps_taken)
        return logger
    return None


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
def _writable_folders(fallback: Path) -> Iterator[None]:
    """W&B stages artifacts and keeps logs under the home folder, which a compute node may mount read-only."""
    from wandb import env

    usual = {env.DATA_DIR: Path(env.get_data_dir()), env.CACHE_DIR: env.get_cache_dir()}
    with ExitStack() as stack:
        for name, folder in usual.items():
            with suppress(OSError):
                folder.mkdir(parents=True, exist_ok=True)
                tempfile.TemporaryFile(dir=folder).close()
                continue
            if name in os.environ:
                stack.callback(os.environ.__setitem__, name, os.environ[name])
            else:
                stack.callback(os.environ.pop, name)
            os.environ[name] = str((fallback / name.lower()).absolute())
        yield


@contextmanager
def _forgiven(action: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        say(f"W&B could not {action}, and the run goes on: {error}")
