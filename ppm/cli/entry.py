"""``hydra.main`` for our commands."""

import functools
from collections.abc import Callable

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig

from ppm.cli.messages import describe, is_bad_input, say


def command(config_name: str) -> Callable[[Callable[[DictConfig], None]], Callable[[], None]]:
    """Run the decorated function on ``conf/<config_name>.yaml``.

    Bad input is raised only once Hydra is done, which would otherwise list the overrides above our message.
    """

    def decorate(task: Callable[[DictConfig], None]) -> Callable[[], None]:
        @functools.wraps(task)
        def main() -> None:
            refusals: list[Exception] = []

            def guarded(cfg: DictConfig) -> None:
                try:
                    task(cfg)
                except Exception as error:
                    if not is_bad_input(error) or not _runs_in_this_process():
                        raise
                    refusals.append(error)

            hydra.main("pkg://ppm.conf", config_name, version_base="1.3")(guarded)()
            for refusal in refusals[:-1]:
                say(describe(refusal))
            if refusals:
                raise refusals[-1]

        return main

    return decorate


def _runs_in_this_process() -> bool:
    settings = HydraConfig.get()
    return settings.mode == RunMode.RUN or settings.launcher._target_.endswith(".BasicLauncher")
