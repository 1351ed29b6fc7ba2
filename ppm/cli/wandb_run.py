"""One Weights & Biases run for each of our runs, however often it is resumed."""

import netrc
import os
import shlex
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from urllib.parse import urlsplit

from pytorch_lightning.loggers import WandbLogger

from ppm.cli.messages import say
from ppm.cli.run_folder import Run
from ppm.errors import InputError


@contextmanager
def wandb_run(run: Run) -> Iterator[WandbLogger]:
    """If the block ends without an error, the model is logged as an artifact."""
    options = run.config["logger"]
    mode = options["mode"]
    if mode not in ("auto", "online", "offline"):
        raise InputError(f"logger.mode must be auto, online or offline, but it is {mode!r}.")
    os.environ.setdefault("WANDB_ERROR_REPORTING", "false")  # or even an offline client reports to its maker
    if mode == "auto":
        mode = os.environ.get("WANDB_MODE") or ("online" if _has_key() else "offline")
    import wandb

    logger = WandbLogger(
        save_dir=run.path,
        id=run.id,
        name=run.label,
        project=str(options["project"]),
        entity=options["entity"],
        group=options["group"] or run.sweep,
        mode=mode,
        resume="allow" if mode == "online" else None,
        settings=wandb.Settings(console="off", quiet=True, silent=mode != "online"),
    )
    exit_code = 1
    try:
        try:
            logger.log_hyperparams(run.config)
        except wandb.Error as error:
            raise InputError(f"W&B did not start: {error} Run `wandb login`, or set logger.mode=offline.") from error
        if mode == "offline":
            folders = shlex.quote(str(run.path / "wandb"))
            say(f"W&B is logging offline. To upload, run `wandb login`, then `wandb sync {folders}/offline-run-*`.")
        yield logger
        model = wandb.Artifact(f"model-{run.id}", type="model", metadata={"run": run.label})
        model.add_file(str(run.model_path))
        logger.experiment.log_artifact(model)
        exit_code = 0
    finally:
        wandb.finish(exit_code)  # or the next job of a sweep would log into this run


def _has_key() -> bool:
    """Looks where ``wandb login`` leaves a key. The client's own check may prompt, or contact the server."""
    if os.environ.get("WANDB_API_KEY") or os.environ.get("WANDB_IDENTITY_TOKEN_FILE"):
        return True
    import wandb

    host = urlsplit(wandb.setup().settings.base_url).netloc
    for path in [os.environ["NETRC"]] if "NETRC" in os.environ else [Path.home() / ".netrc", Path.home() / "_netrc"]:
        try:
            if host in netrc.netrc(str(path)).hosts:
                return True
        except (OSError, netrc.NetrcParseError):
            continue
    return False
