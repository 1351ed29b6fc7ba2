"""``ppm evaluate run=RUN``: the evaluation that ends a training run, on any test set."""

import os
import shutil
from pathlib import Path

from omegaconf import DictConfig

from ppm.cli.entry import command
from ppm.cli.run_folder import Run
from ppm.errors import InputError
from ppm.training.options import require_accelerator

# Not the folder of the evaluation that ends training, which may be waiting to go on.
_UNFINISHED = ".evaluate"


@command("evaluate")
def main(cfg: DictConfig) -> None:
    if not cfg.run:
        raise InputError("Name the run to evaluate: ppm evaluate run=FOLDER.")
    if cfg.eval.name == "none":
        raise InputError("eval=none leaves nothing to evaluate. Choose samples, div2k, lodopab or folder.")
    if not isinstance(cfg.trust, bool):
        raise InputError(f"trust must be true or false, but it is {cfg.trust!r}.")
    require_accelerator(cfg.accelerator)
    _evaluate(Run.open(Path(str(cfg.run))), cfg)


def _evaluate(run: Run, cfg: DictConfig) -> None:
    # Not above, so that a mistake on the command line is reported without waiting for torch.
    import torch

    from ppm.cli.evaluation_setup import build_protocol
    from ppm.evaluation import evaluate
    from ppm.evaluation.methods import out_of_memory
    from ppm.reports import write_report
    from ppm.reports.terminal import announce, progress_bars
    from ppm.training.hardware import find_device

    F = run.load_map(trust=cfg.trust)
    try:
        F.to(find_device(cfg.accelerator))
    except torch.OutOfMemoryError as error:
        raise out_of_memory(F) from error
    seed = run.config["seed"] if cfg.seed is None else cfg.seed
    protocol = build_protocol(cfg, F.operator, gamma=F.gamma, seed=seed)
    folder = Path(str(cfg.output)) if cfg.output else run.path
    folder.mkdir(parents=True, exist_ok=True)
    if not os.access(folder, os.W_OK):
        raise InputError(f"{folder} cannot be written to. Choose another folder with output=.")

    with progress_bars() as progress:
        findings = evaluate(
            F, protocol, name=str(run.config["name"]), progress=progress, unfinished=folder / _UNFINISHED
        )
    write_report(findings, folder)
    shutil.rmtree(folder / _UNFINISHED, ignore_errors=True)
    announce(findings.results(), folder)
