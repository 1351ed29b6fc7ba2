"""What made a run or a result: the versions, the device, the command and the commit of the working folder."""

import re
import shlex
import subprocess
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

Provenance = dict[str, Any]
PACKAGES = ("deep-ppm", "torch", "pytorch-lightning", "astra-toolbox")
# A job may start days after its command, on another machine, and the working folder may have changed by then.
LAUNCH: ContextVar[Provenance | None] = ContextVar("launch", default=None)
_PASSWORD_IN_A_URL = re.compile(r"(://[^/:@\s]*):[^/\s]*@")


def provenance(device: Any = None) -> Provenance:
    """The launch that led here, with this process's ``versions`` and the name of a torch ``device``."""
    return {"versions": {name: _version(name) for name in PACKAGES}, "device": _name(device)} | (
        LAUNCH.get() or launch(sys.argv)
    )


def launch(command: Sequence[str]) -> Provenance:
    """The ``command``, its working ``folder``, and that folder's ``commit`` and whether it is ``clean``.

    The last two are None outside a Git repository. Untracked Python files make it unclean, and other untracked files,
    as the outputs of earlier runs are, do not.
    """
    commit, clean = _git("rev-parse", "HEAD"), None
    if commit is not None:
        changed = _git("status", "--porcelain", "--untracked-files=no")
        clean = changed == "" and _git("ls-files", "--others", "--exclude-standard", "--", ":/*.py") == ""
    typed = shlex.join(_PASSWORD_IN_A_URL.sub(r"\1:***@", word) for word in command)
    return {"command": typed, "folder": str(Path.cwd()), "commit": commit, "clean": clean}


@contextmanager
def launched_by(record: Provenance | None) -> Iterator[None]:
    """Whatever is recorded within the block names this `launch`."""
    token = LAUNCH.set(record)
    try:
        yield
    finally:
        LAUNCH.reset(token)


def _git(*arguments: str) -> str | None:
    command = ["git", "--no-optional-locks", "-c", "core.fsmonitor=false", *arguments]
    try:
        return subprocess.check_output(command, stderr=subprocess.DEVNULL, timeout=20).decode(errors="replace").strip()
    except (OSError, subprocess.SubprocessError):
        return None


def _version(package: str) -> str | None:
    try:
        return version(package)
    except PackageNotFoundError:
        return None


def _name(device: Any) -> str | None:
    if device is None or device.type != "cuda":
        return device and device.type
    import torch

    return torch.cuda.get_device_name(device)
