"""The ``ppm`` program: picks a command, and turns bad input into one message."""

import importlib
import os
import signal
import sys
import warnings
from importlib.metadata import version

from ppm.cli.messages import describe, is_bad_input, printable, say
from ppm.cli.overrides import quote_arguments
from ppm.provenance import launch, launched_by

COMMANDS = {
    "train": "train a map on noise, then evaluate it",
    "evaluate": "evaluate a finished run on test images",
    "report": "merge runs or a sweep into one table and page",
    "reconstruct": "reconstruct a measured file, or a folder of them",
    "check": "test this machine: versions, devices, W&B, and a tiny run",
}
USAGE = "\n".join(
    [
        "usage: ppm COMMAND [key=value ...]\n",
        *(f"  {name:<13}{purpose}" for name, purpose in COMMANDS.items()),
        "\n`ppm COMMAND --help` lists a command's keys.",
    ]
)


def main() -> None:
    """Run the command that ``sys.argv`` names. With HYDRA_FULL_ERROR=1, bad input shows its traceback too."""
    command, *arguments = sys.argv[1:] or ["--help"]
    if command in ("-h", "--help", "--version"):
        print(version("deep-ppm") if command == "--version" else USAGE)
        return
    if command not in COMMANDS:
        say(f"ppm: there is no command {command!r}.\n\n{USAGE}")
        sys.exit(2)

    wants_traceback = os.environ.get("HYDRA_FULL_ERROR") == "1"
    # Otherwise Hydra prints its own traceback and exits before an error can reach us.
    os.environ["HYDRA_FULL_ERROR"] = "1"
    format_warning = warnings.formatwarning
    if not wants_traceback:
        warnings.formatwarning = lambda message, *place, **keywords: f"warning: {printable(str(message))}\n"
    try:
        sys.argv = [f"ppm {command}", *quote_arguments(arguments)]
        with launched_by(launch(["ppm", command, *arguments]) if command in ("train", "evaluate") else None):
            importlib.import_module(f"ppm.cli.{command}").main()
    except KeyboardInterrupt:
        say(f"ppm {command}: interrupted.")
        sys.exit(128 + signal.SIGINT)
    except Exception as error:
        if wants_traceback or not is_bad_input(error):
            raise
        say(f"ppm {command}: {describe(error)}")
        sys.exit(1)
    finally:
        warnings.formatwarning = format_warning
        if not wants_traceback:
            del os.environ["HYDRA_FULL_ERROR"]
