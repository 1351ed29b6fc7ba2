"""What every job that we submit to Slurm needs."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig

from ppm.checks import whole_number
from ppm.errors import InputError

# Lines of the job script. Hydra's launcher cannot pass arguments to srun, so they go by its variables.
SETUP = (
    "export SLURM_KILL_BAD_EXIT=1  # srun --kill-on-bad-exit: one failed task ends the others",
    'test -z "$SLURM_CPUS_PER_TASK" || export SRUN_CPUS_PER_TASK="$SLURM_CPUS_PER_TASK"  # for Slurm 22.05 to 23.02',
)


@contextmanager
def outside_any_job() -> Iterator[None]:
    """Hide the variables of a job that we are inside, as in an ``srun --pty`` shell, from the jobs that we submit."""
    kept = ("SLURM_CONF", "SLURM_CLUSTERS", "SLURM_JWT")
    names = [name for name in os.environ if name.startswith(("SLURM_", "SLURMD_")) and not name.startswith(kept)]
    hidden = {name: os.environ.pop(name) for name in names} if "SLURM_JOB_ID" in os.environ else {}
    try:
        yield
    finally:
        os.environ.update(hidden)


def asks_for_gpus(cfg: DictConfig) -> bool:
    launcher = HydraConfig.get().launcher
    asked = [launcher.get(key) for key in ("gpus_per_node", "gpus_per_task")]
    return any(asked) or bool(cfg.get("launcher", {}).get("gpus")) or "gpu" in (launcher.get("gres") or "")


def check_job_script(launcher: dict[str, Any], folder: Path) -> None:
    """``launcher`` holds the values of ``hydra.launcher``, and ``folder`` is to hold the logs."""
    for key, value in {**launcher, **launcher["additional_parameters"], "output": str(folder.absolute())}.items():
        if isinstance(value, str) and not value.isprintable():
            raise InputError(f"{key} holds a line break or control character, which cannot go into a job script.")
    if set(str(folder.absolute())) & set("%\\"):
        raise InputError(f"Slurm reads % and \\ in {folder.absolute()} as patterns. Choose another output=.")
    if whole_number("launcher.minutes", launcher["timeout_min"]) * 60 <= launcher["signal_delay_s"]:
        raise InputError(
            f"A job stops {launcher['signal_delay_s']} s before its time limit, so it would never work. "
            "Raise launcher.minutes."
        )
    if not shutil.which("sbatch"):
        raise InputError("sbatch is not on this machine. Submit from a login node, or set launcher=local.")
