"""``python -m ppm.training.prior``: flags for ``ppm train task=prior``, in a folder that the same command resumes."""

import argparse
import sys
from pathlib import Path
from typing import Any

from ppm.cli import main as program
from ppm.cli.messages import say
from ppm.cli.run_folder import RECORD, Run
from ppm.cli.train.planning import config_of
from ppm.errors import InputError

_DEFAULTS = {"seed": 0, "pictures": 2400, "validation_pictures": 64, "batch_size": 6, "epochs": 34, "steady_epochs": 8}
_DEFAULTS |= {"steps_per_epoch": 500, "learning_rate": 8e-4, "weight_decay": 0.15}  # type: ignore[dict-item]
_MUONS_SCALE = 5  # The flags' rate is the size of a step, of which timm's Muon takes a fifth.
_WARM_UP_STEPS = 100


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        prog="python -m ppm.training.prior",
        description="Train the learned prior. Run it again to resume. `ppm train task=prior` has more settings.",
        formatter_class=argparse.ArgumentDefaultsHelpFormatter,
    )
    parser.add_argument("--folder", type=Path, default=Path("outputs/prior"), help="for checkpoints and weights")
    parser.add_argument("--accelerator", default="auto", help="auto, cpu or cuda")
    for name, value in _DEFAULTS.items():
        parser.add_argument(f"--{name.replace('_', '-')}", type=type(value), default=value, metavar="N", help=" ")
    flags = vars(parser.parse_args(arguments))
    folder, accelerator = flags.pop("folder"), flags.pop("accelerator")
    keys = ["task=prior", f"trainer.accelerator={accelerator}", *_as_keys(flags)]
    try:
        if (folder / "checkpoints").is_dir() and not (folder / RECORD).exists():
            _adopt(folder, flags, keys)
    except (InputError, OSError) as error:
        sys.exit(f"Error: {error}")
    sys.argv = ["ppm", "train", *keys, f"{'resume' if (folder / RECORD).exists() else 'output'}={folder}"]
    program.main()


def _as_keys(flags: dict[str, Any]) -> list[str]:
    recipe = {name: flags[name] for name in ("pictures", "validation_pictures", "epochs", "steady_epochs")}
    recipe["batch"], recipe["samples_per_epoch"] = flags["batch_size"], flags["batch_size"] * flags["steps_per_epoch"]
    recipe["validation_samples"] = 2 * flags["validation_pictures"]
    recipe["warmup_epochs"] = _WARM_UP_STEPS / max(1, flags["steps_per_epoch"])
    recipe["learning_rate"] = flags["learning_rate"] * _MUONS_SCALE
    recipe["weight_decay"] = flags["weight_decay"] / _MUONS_SCALE
    return [f"seed={flags['seed']}", *(f"recipe.{name}={value!r}" for name, value in recipe.items())]


def _adopt(folder: Path, flags: dict[str, Any], keys: list[str]) -> None:
    """Give a folder with checkpoints of version 1 the record of a run."""
    from ppm.training.checkpoints import CheckpointFolder

    if (checkpoint := CheckpointFolder(folder / "checkpoints").read_newest(say)) is None:
        return
    if checkpoint.get("prior_recipe") != flags:
        raise InputError(f"{folder} holds a training with other settings. Choose another folder.")
    is_done = checkpoint["global_step"] == flags["epochs"] * flags["steps_per_epoch"]
    Run(folder, config_of(*keys), label="prior").record("finished" if is_done else "interrupted")


if __name__ == "__main__":
    main()
