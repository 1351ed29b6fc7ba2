"""What our plugins for Hydra's sweeper and launcher share."""

import sys
from types import ModuleType
from typing import Any

from hydra.core.plugins import Plugins
from hydra.core.utils import JobReturn, JobStatus
from omegaconf import DictConfig


def register(plugin: type, **state: Any) -> str:
    """The ``_target_`` of ``plugin`` with these attributes.

    Hydra takes plugins only from ``hydra_plugins``. A real module there would be imported by every Hydra program.
    """
    home = sys.modules.setdefault("hydra_plugins.ppm", ModuleType("hydra_plugins.ppm"))
    bound = type(plugin.__name__, (plugin,), {"__module__": home.__name__, **state})
    setattr(home, plugin.__name__, bound)
    Plugins.instance().register(bound)
    return f"{home.__name__}.{plugin.__name__}"


class FailingAloud:
    """Hydra's callbacks, but a failed job ends its process with an error, which is how Slurm learns of it."""

    def __init__(self, callbacks: Any) -> None:
        self.callbacks = callbacks

    def on_job_start(self, **arguments: Any) -> None:
        self.callbacks.on_job_start(**arguments)

    def on_job_end(self, config: DictConfig, job_return: JobReturn) -> None:
        self.callbacks.on_job_end(config=config, job_return=job_return)
        if job_return.status == JobStatus.FAILED:
            raise RuntimeError(f"The job failed: {job_return._return_value}")
