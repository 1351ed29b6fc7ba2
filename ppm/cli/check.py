"""``ppm check``: what this machine has, and whether a tiny run on it is right. It contacts no server."""

import platform
from collections.abc import Callable, Iterator
from functools import partial
from importlib.metadata import PackageNotFoundError, version
from typing import TYPE_CHECKING

from omegaconf import DictConfig

from ppm.cli.entry import command
from ppm.cli.messages import describe, printable
from ppm.errors import InputError
from ppm.training.options import require_accelerator

if TYPE_CHECKING:
    import torch

    from ppm.operators import LinearOperator

_PACKAGES = (
    "deep-ppm",
    "torch",
    "numpy",
    "scipy",
    "h5py",
    "pytorch-lightning",
    "hydra-core",
    "submitit",
    "wandb",
    "astra-toolbox",
    "bm3d",
)
# A line to print, and whether all is well.
Lines = Iterator[tuple[str, bool]]


@command("check", "accelerator")
def main(cfg: DictConfig) -> None:
    require_accelerator(cfg.accelerator)
    sections: dict[str, Callable[[], Lines]] = {"Versions": _versions, "Devices": _devices, "W&B": _wandb}
    sections["Tiny run"] = partial(_runs, cfg.accelerator)
    if failed := [title for title, lines in sections.items() if not _show(title, lines)]:
        raise InputError(f"Failed: {', '.join(failed)}. The lines marked FAILED say why.")
    print("All is well.")


def _show(title: str, lines: Callable[[], Lines]) -> bool:
    print(title, flush=True)
    all_well = True
    for line, is_well in _to_the_end(lines):
        print(f"  {'' if is_well else 'FAILED '}{printable(line)}", flush=True)
        all_well &= is_well
    return all_well


def _to_the_end(lines: Callable[[], Lines], subject: str = "") -> Lines:
    """A broken installation or driver may raise anything, and the other checks should still be made."""
    try:
        yield from lines()
    except Exception as error:
        yield subject + describe(error), False


def _versions() -> Lines:
    yield f"Python {platform.python_version()} on {platform.system()} {platform.machine()}", True
    for package in _PACKAGES:
        try:
            yield f"{package} {version(package)}", True
        except PackageNotFoundError:
            yield f"{package} is not installed", package == "astra-toolbox"  # It has no wheel for some machines.


def _devices() -> Lines:
    import torch

    from ppm.reconstruction.priors.bm3d import available_cores
    from ppm.training.hardware import has_fast_bf16, why_no_cuda

    yield f"cpu: {available_cores()} cores, {'with' if has_fast_bf16(torch.device('cpu')) else 'no'} fast bf16", True
    built = f"CUDA {torch.version.cuda}" if torch.version.cuda else "CUDA"
    for index in range(max(1, torch.cuda.device_count())):
        if reason := why_no_cuda(index):
            yield f"cuda:{index}: {built} is unusable. {reason}", True
        else:
            gpu = torch.cuda.get_device_properties(index)
            yield f"cuda:{index}: {gpu.name}, {gpu.total_memory / 2**30:.0f} GiB, {built}", True


def _wandb() -> Lines:
    from ppm.training.tracking import wandb_mode

    mode, reason = wandb_mode()
    yield f"logger=wandb would start {mode}: {reason}", True


def _runs(accelerator: str) -> Lines:
    import torch

    from ppm.training.hardware import find_device, why_no_cuda
    from ppm.training.self_test import small_operators

    device = find_device(accelerator)
    yield f"on {device}", True
    for name, operator in small_operators().items():
        yield from _to_the_end(partial(_run, name, operator, device), f"{name}: ")
    if device.type == "cuda":
        for index in range(1, torch.cuda.device_count()):
            if why_no_cuda(index):
                yield f"A run on all the GPUs would fail on cuda:{index}.", False


def _run(name: str, operator: "Callable[[], LinearOperator]", device: "torch.device") -> Lines:
    from ppm.training.self_test import self_test

    for comparison in self_test(operator, device):
        yield f"{name}, {comparison.what}: {comparison.value:.2g} (at most {comparison.limit:g})", comparison.passed
