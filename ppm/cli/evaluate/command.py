"""From the command line to one evaluation for each job, here or through a launcher."""

import sys

from hydra.core.hydra_config import HydraConfig
from hydra.core.plugins import Plugins
from omegaconf import DictConfig

from ppm.cli.entry import command
from ppm.cli.evaluate.request import Request
from ppm.cli.plugins import register
from ppm.cli.slurm import asks_for_gpus


def main() -> None:
    given = dict(argument.lstrip("+").split("=", 1) for argument in sys.argv[1:] if "=" in argument)
    launches = given.get("launcher", "local") != "local" or given.get("hydra/launcher", "basic") != "basic"
    asks = any(argument.startswith(("-h", "--h", "-c", "--cfg", "-i", "--info")) for argument in sys.argv[1:])
    if launches and not asks and "hydra/sweeper" not in given:
        Plugins.instance()  # Its scan defines Hydra's sweeper anew, which would break a subclass made before it.
        from ppm.cli.evaluate.grid import CheckedGrid

        # Hydra gives only a multirun to a launcher.
        sys.argv[1:] = ["--multirun", *sys.argv[1:], f"hydra.sweeper._target_={register(CheckedGrid)}"]
    _evaluate()


@command("evaluate")
def _evaluate(cfg: DictConfig) -> None:
    request = Request.checked(cfg, HydraConfig.get())
    # Not above, so that a mistake on the command line is reported without waiting for torch.
    from ppm.cli.evaluate.job import carry_out

    carry_out(request, "cuda" if cfg.accelerator == "auto" and asks_for_gpus(cfg) else cfg.accelerator)
