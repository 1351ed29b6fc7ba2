"""``ppm evaluate run=RUN``: the evaluation that ends a training run, on any test set."""

import os
import shutil
from pathlib import Path

import hydra
from omegaconf import DictConfig

from ppm.cli.evaluation_setup import build_protocol
from ppm.cli.run_folder import Run
from ppm.errors import InputError
from ppm.evaluation import evaluate
from ppm.reports import write_report
from ppm.reports.terminal import announce, progress_bars
from ppm.training.hardware import find_device

# Not the folder of the evaluation that ends training, which may be waiting to go on.
_UNFINISHED = ".evaluate"


@hydra.main(config_path="pkg://ppm.conf", config_name="evaluate", version_base="1.3")
def main(cfg: DictConfig) -> None:
    if not cfg.run:
        raise InputError("Name the run to evaluate: ppm evaluate run=FOLDER.")
    if cfg.eval.name == "none":
        raise InputError("eval=none leaves nothing to evaluate. Choose samples, div2k, lodopab or folder.")
    if not isinstance(cfg.trust, bool):
        raise InputError(f"trust must be true or false, but it is {cfg.trust!r}.")
    run = Run.open(Path(cfg.run))
    F = run.load_map(trust=cfg.trust).to(find_device(cfg.accelerator))
    seed = run.config["seed"] if cfg.seed is None else cfg.seed
    protocol = build_protocol(cfg, F.operator, gamma=F.gamma, seed=seed)
    folder = Path(cfg.output) if cfg.output else run.path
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
