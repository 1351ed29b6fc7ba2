"""``python -m ppm.training.prior``: train the learned prior. Run it again to resume."""

import argparse
import functools
import sys
from dataclasses import fields
from pathlib import Path

import torch

from ppm.errors import InputError
from ppm.training.prior.recipe import PriorRecipe


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        prog="python -m ppm.training.prior",
        description="Train the learned prior on generated pictures. Run the same command again to resume.",
        formatter_class=argparse.ArgumentDefaultsHelpFormatter,
    )
    parser.add_argument("--folder", type=Path, default=Path("outputs/prior"), help="for checkpoints and weights")
    parser.add_argument("--accelerator", default="auto", help="auto, cpu or cuda")
    for field in fields(PriorRecipe):
        flag = "--" + field.name.replace("_", "-")
        parser.add_argument(flag, type=type(field.default), default=field.default, metavar="N", help=" ")
    settings = vars(parser.parse_args(arguments))
    folder, accelerator = settings.pop("folder"), settings.pop("accelerator")

    from ppm.training.prior.fitting import train_prior  # Not above, so that --help does not wait for Lightning.

    try:
        weights = train_prior(PriorRecipe(**settings), folder, functools.partial(print, flush=True), accelerator)
    except (InputError, OSError) as error:
        sys.exit(f"Error: {error}")
    print(f"Wrote {weights}. Use it as LearnedPrior(sigma, weights=...), or prior.weights=... in a command.")


if __name__ == "__main__":
    torch.set_flush_denormal(True)  # Closed gates give denormal numbers, on which some processors are very slow.
    main()
