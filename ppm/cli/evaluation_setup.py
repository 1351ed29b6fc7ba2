"""From the ``eval`` and ``prior`` configs to an evaluation, for ``ppm train`` and ``ppm evaluate`` alike."""

import dataclasses
import inspect
import math
from pathlib import Path
from typing import TYPE_CHECKING, Any

from omegaconf import DictConfig

from ppm.checks import whole_number
from ppm.cli.messages import require_known_keys
from ppm.cli.overrides import as_values
from ppm.cli.prior_setup import with_denoiser
from ppm.cli.run_folder import RECORD
from ppm.evaluation import Protocol, load_images
from ppm.evaluation.journal import UNFINISHED
from ppm.operators import Operator
from ppm.ratios import Ratios
from ppm.reconstruction import build_prior
from ppm.reconstruction.priors.catalogue import PRIORS
from ppm.reports.terminal import progress_bars

if TYPE_CHECKING:
    from pytorch_lightning import Callback

# BM3D's time goes with the number of values, so mace_images=auto takes as many images as hold this many.
_AUTO_MACE_VALUES = 3 * 256 * 256
_PROTOCOL_KEYS = {field.name for field in dataclasses.fields(Protocol)} - {"images", "prior", "seed"}
_SCHEDULE_KEYS = ("every_n_epochs", "mace_every_n_epochs")
_KEYS = {"name", "root", "images", "bm3d_stride", *_SCHEDULE_KEYS, *_PROTOCOL_KEYS}


def require_evaluation_keys(config: dict[str, Any]) -> None:
    """Also where no evaluation or no MACE would read them."""
    require_known_keys("eval.", config["eval"], _KEYS)
    if "_target_" not in (prior := config["prior"]) and (kind := PRIORS.get(str(prior.get("name")))):
        require_known_keys("prior.", prior, ["name", *inspect.signature(kind).parameters])


def build_protocol(cfg: DictConfig, A: Operator, *, gamma: float, seed: int, cache: Path | None = None) -> Protocol:
    """Read the test images and check every setting, so that nothing is found wanting after training."""
    settings = as_values(cfg.eval)
    root = None if settings.get("root") is None else str(settings["root"])
    with progress_bars() as progress:
        images = load_images(
            settings["name"], A, root=root, count=settings.get("images"), progress=progress, cache=cache
        )

    options = {key: settings[key] for key in _PROTOCOL_KEYS & settings.keys()}
    if options.get("mace_images") == "auto":
        options["mace_images"] = max(1, _AUTO_MACE_VALUES // math.prod(A.input_shape))
    prior = None
    if options.get("mace_images") != 0:
        prior = build_prior(with_denoiser(as_values(cfg.prior), cfg.get("import_paths", ())), default_sigma=gamma)
    return Protocol(images, prior, seed, **options)


def evaluation_callbacks(
    cfg: DictConfig, A: Operator, run_dir: Path, recorded: dict[str, Any] | None = None
) -> "list[Callback]":
    """The callbacks that ``cfg.eval`` asks for, in the order in which they must run. The results carry ``recorded``."""
    from ppm.reports import callback  # Lightning takes seconds to import, and `ppm evaluate` does without it.

    if cfg.eval.name == "none":
        return []
    standalone_period, mace_period = (
        None if cfg.eval.get(key) is None else whole_number(f"eval.{key}", cfg.eval[key]) for key in _SCHEDULE_KEYS
    )
    # A check of the config before the run has a folder must not make one.
    cache = Path(run_dir) / UNFINISHED if (Path(run_dir) / RECORD).is_file() else None
    protocol = build_protocol(cfg, A, gamma=Ratios.of(cfg.sigma, cfg.gamma).gamma, seed=cfg.seed, cache=cache)
    return callback.evaluation_callbacks(
        protocol,
        folder=run_dir,
        name=str(cfg.name),
        every_n_epochs=standalone_period,
        mace_every_n_epochs=mace_period,
        show=True,
        config=recorded,
    )
