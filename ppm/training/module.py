"""The LightningModule that trains a map."""

import os
from dataclasses import fields, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import torch
from torch import Tensor, nn

from ppm.batched import residual_nrmse
from ppm.errors import InputError
from ppm.networks import Network
from ppm.networks.catalogue import Model, with_weights
from ppm.operators import Operator
from ppm.operators.verification import require_response
from ppm.prox import reference_map
from ppm.prox.checkpoint_file import Checkpoint, read_checkpoint, response_in, weights_in
from ppm.prox.deep import LearnedMap, learned_map
from ppm.prox.model_file import StoredMap, loading, stored_map
from ppm.ratios import NumberOrRange
from ppm.training.initialization import Origin, set_up
from ppm.training.losses import log_error, loss_function
from ppm.training.options import Hardware
from ppm.training.problem import Noise, Problem, draw, measured, noise_problem, validation_samples
from ppm.training.ranks import Ranks
from ppm.training.recipes import Recipe
from ppm.training.resumable import ResumableModule, require_plain
from ppm.training.solutions import Solved

METRICS = ("train/loss", "train/learning_rate", "train/samples_per_second", "val/loss", "val/res_nrmse")
# For a range, val/res_nrmse is at its middle, and these are at its lowest and highest σ/γ.
RANGE_METRICS = {"val/res_nrmse_low": -1, "val/res_nrmse_high": 1}
_JUDGED_SAMPLES = 4


class PPMModule(ResumableModule):
    """The LightningModule that trains a map. Make one with `for_operator`.

    The operator moves to the Trainer's device, and the noise is drawn there. Each sample is a function of the seed and
    its number, so a resumed run sees the same noise, and under DDP the ranks share each batch. Within an epoch the host
    reads from the device only for a checkpoint and, every 25 steps, for the loss.

    The last weights are always validated, whatever the Trainer's period. With ``EMAWeightAveraging`` or
    ``StochasticWeightAveraging``, the average is what is validated and kept. A checkpoint with another σ, γ, seed or
    loss cannot be resumed: start from its weights with ``init``.
    """

    problem: Problem
    network: Network

    def __init__(
        self,
        problem: Problem,
        network: Network,
        recipe: Recipe,
        hardware: Hardware,
        ranks: Ranks,
        gradient_clip_val: float | None = None,
    ) -> None:
        recipe = recipe if network.learns else replace(recipe, steps=0)
        super().__init__(problem, network, recipe, hardware, ranks, gradient_clip_val)
        loss = loss_function(recipe.loss)
        # As a submodule, a loss has its weights trained and its state stored.
        self.criterion = (
            _StatefulLoss(loss) if hasattr(loss, "state_dict") and not isinstance(loss, nn.Module) else loss
        )
        self.to(problem.device)
        self._solved_samples: dict[tuple[int, int], tuple[Tensor, Tensor, Tensor]] = {}
        self._identity = super().identity()  # now, before a loss can change its attributes
        self.bf16 = False
        if callable(recipe.loss):
            self._check_own_loss()
        self.suit_the_device(network.takes_bf16, network.name, problem.condition_number())

    @classmethod
    def for_operator(
        cls,
        A: Operator,
        *,
        sigma: NumberOrRange,
        gamma: NumberOrRange,
        model: Model = "drunet_small",
        seed: int = 0,
        hardware: Hardware | None = None,
        init: Origin | None = None,
        **recipe: Any,
    ) -> Self:
        """A module for a Trainer of your own, to be fitted on ``NoiseDataModule.for_module(module)``.

        The learning rate's schedule spans ``steps`` or ``epochs`` if you give one, else the Trainer's ``max_steps`` or
        ``max_epochs``, else the recipe's steps. Lightning's default of 1,000 epochs counts as not set. Training stops
        at the schedule's end.

        Args:
            A: The operator.
            sigma: The noise in y, or a range (low, high).
            gamma: How far the map may move from v, or a range.
            model: As for `ppm.fit`, but a module of your own is trained in place.
            seed: Fixes the first weights and the noise.
            hardware: The precision and the size of a backward pass. These stand in for the Trainer's ``precision`` and
                ``accumulate_grad_batches``.
            init: Weights to start from, as for `ppm.fit`.
            **recipe: Fields of the model's quick `Recipe` to change, such as ``batch``, ``loss`` or ``optimizer``.

        Raises:
            InputError: If a value is out of its range, or the model does not suit the operator.
        """
        module = cls(*set_up(A, sigma, gamma, model, seed, recipe, {}, init), hardware or Hardware(), Ranks())
        module.takes_the_trainers_length = module.network.learns and not recipe.keys() & {"steps", "epochs"}
        return module

    @classmethod
    def load_from_checkpoint(  # type: ignore[override]
        cls,
        checkpoint_path: str | os.PathLike[str],
        map_location: Any = None,
        *,
        operator: Operator | None = None,
        network: Model | None = None,
        hardware: Hardware | None = None,
        **own: Any,
    ) -> Self:
        """The module of a checkpoint, with its weights, best weights and history.

        A file never names code, so pass whichever of ``operator``, ``network``, ``loss``, ``optimizer`` and
        ``schedule`` were your own. ``map_location`` is the device for the module.
        """
        checkpoint = read_checkpoint(Path(checkpoint_path))
        with loading(checkpoint_path):
            if "map" not in checkpoint:
                raise InputError("It is too old to say how to build its module. Use ppm.load, or fit's ckpt_path.")
            stored = stored_map(checkpoint["map"], weights_in(checkpoint), operator or own.pop("A", None), network)
            values, A = checkpoint["identity"], stored.operator.to(map_location or stored.operator.device)
            if missing := [name for name in checkpoint["own"] if name not in own]:
                raise InputError(f"It was trained with your own {values[missing[0]]}. Pass that as {missing[0]}=.")
            kept = {field.name: values[field.name] for field in fields(Recipe) if field.name in values}
            recipe = Recipe(**kept | checkpoint["length"] | own)
            patch = recipe.patch if stored.network.trains_on_patches else None
            problem = Problem.checked(A, sigma=stored.sigma, gamma=stored.gamma, seed=values["seed"], patch=patch)
            module = cls(replace(problem, span=values["span"]), stored.network, recipe, hardware or Hardware(), Ranks())
            module.on_load_checkpoint(checkpoint)
            module.load_state_dict(checkpoint["state_dict"])
        return module

    @property
    def A(self) -> Any:
        return self.problem.training_operator

    def proximal_map(self, best: bool = True) -> LearnedMap:
        """The map on the full operator, with the weights that validated best or the current ones."""
        weights = self.best_weights() if best else {k: v.contiguous() for k, v in self.network.state_dict().items()}
        network = with_weights(self.network, weights)
        F = learned_map(self.problem.operator, network, sigma=self.problem.sigma, gamma=self.problem.gamma)
        F.try_against_cg()
        return F

    def save(self, path: Path) -> None:
        F = measured(self.proximal_map(best=True))
        F.save(path)
        F.warn_if_poor()

    def loss(
        self, eps: Tensor, w: Tensor, bf16: bool = False, sigma: Tensor | None = None, v: Tensor | None = None
    ) -> Tensor:
        """``sigma`` and ``v`` are as in `Noise`."""
        with torch.autocast(eps.device.type, torch.bfloat16, enabled=bf16):
            level = self.problem.sigma if sigma is None else sigma
            return self.criterion(self.network, self.A, eps, w, sigma=level, gamma=self.problem.gamma, v=v)

    def loss_of(self, batch: Noise | Solved, bf16: bool = False) -> Tensor:
        if isinstance(batch, Noise):
            return self.loss(batch.eps, batch.w, bf16, batch.sigma, batch.v)
        lam = ((self.problem.sigma if batch.sigma is None else batch.sigma) / self.problem.gamma) ** 2
        with torch.autocast(batch.y.device.type, torch.bfloat16, enabled=bf16):
            return log_error(self.network, self.A, batch.v, batch.y, batch.h, lam)

    def score(self, loss: float) -> float:
        """The energy hardly sees an error in the null space of A, so under it the true error says what is kept."""
        if self.recipe.loss != "energy" or not self.A.is_linear or not self.network.learns:
            return loss
        places = (-1, 0, 1) if self.problem.span > 1 else (0,)
        nothing = torch.zeros((), device=self.A.device)
        errors = [self._res_nrmse(place, _JUDGED_SAMPLES) if self.ranks.rank == 0 else nothing for place in places]
        return float(self.ranks.sum(torch.stack(errors).log().mean().exp()))

    def default_optimizer(self, weights: list[Tensor], lr: float) -> torch.optim.Optimizer:
        # The published loss scales with γ², and for a small γ Adam's usual epsilon would swamp its gradients.
        return torch.optim.Adam(
            weights, lr, betas=(0.9, self.recipe.beta2), eps=min(1e-8, 1e-5 * self.problem.gamma**2)
        )

    def further_metrics(self) -> dict[str, float]:
        places = {"val/res_nrmse": 0} | (RANGE_METRICS if self.problem.span > 1 else {})
        nothing = torch.zeros((), device=self.A.device)
        # Every rank gets them, so that a callback decides alike on all.
        return {
            name: float(
                self.ranks.sum(
                    self._res_nrmse(place, self.recipe.reference_samples) if self.ranks.rank == 0 else nothing
                )
            )
            for name, place in (places.items() if self.recipe.reference_samples else ())
        }

    def identity(self) -> dict[str, Any]:
        problem, values = self.problem, super().identity()
        values |= {name: self._identity[name] for name in ("loss", "optimizer", "schedule")}
        return {"sigma": problem.sigma, "gamma": problem.gamma, "span": problem.span, **values}

    @cached_property
    def map_record(self) -> dict[str, Any]:
        return StoredMap(self.problem.operator, self.network, self.problem.sigma, self.problem.gamma).record()

    def on_save_checkpoint(self, checkpoint: Checkpoint) -> None:
        super().on_save_checkpoint(checkpoint)
        checkpoint["map"], recipe = self.map_record, self.recipe
        checkpoint["own"] = [name for name in ("loss", "optimizer", "schedule") if callable(getattr(recipe, name))]
        checkpoint["length"] = {name: getattr(recipe, name) for name in ("steps", "epochs", "reference_samples")}

    def on_load_checkpoint(self, checkpoint: Checkpoint) -> None:
        require_response(self.problem.operator, response_in(checkpoint), "The checkpoint")
        super().on_load_checkpoint(checkpoint)

    @torch.no_grad()
    def _res_nrmse(self, place: int, count: int) -> Tensor:
        """On the first samples of the validation noise, at the range's low end (−1), middle (0) or high end (1)."""
        A, gamma = self.A, self.problem.gamma
        sigma = self.problem.sigma * self.problem.span ** (place / 2)
        count = min(count, self.recipe.validation_samples)
        if (place, count) not in self._solved_samples:
            v, y = noise_problem(A, *draw(A, self.problem.seed, validation_samples(count)), sigma, gamma)
            self._solved_samples[place, count] = v, y, reference_map(A, sigma=sigma, gamma=gamma)(v, y)
        v, y, reference = self._solved_samples[place, count]
        parts = zip(v.split(self.micro_batch), y.split(self.micro_batch), strict=True)
        h = torch.cat([self.network.answer(A, *part, (sigma / gamma) ** 2) for part in parts])
        return residual_nrmse(v + h, reference, v).mean()

    def _check_own_loss(self) -> None:
        form = "A loss is called as loss(network, A, eps, w, sigma=…, gamma=…, v=…), and returns one number"
        try:
            with self._without_a_trace(), torch.enable_grad():
                value = self._trial_loss(2)
        except Exception as error:  # a user's function may raise anything
            raise InputError(f"{form}, but this one raises {type(error).__name__}: {error}") from error
        if not isinstance(value, Tensor) or value.ndim:
            raise InputError(f"{form} as a tensor, but this one gives {getattr(value, 'shape', value)}. Take the mean.")
        if self.network.learns and not value.requires_grad:
            raise InputError(f"{form} that has a gradient, but this one's does not depend on the network's weights.")
        require_plain("the loss", self.criterion.state_dict() if isinstance(self.criterion, nn.Module) else None)


class _StatefulLoss(nn.Module):
    """Puts the state of a loss that is no module among the weights."""

    def __init__(self, loss: Any) -> None:
        super().__init__()
        self.forward, self.get_state, self.set_state = loss, loss.state_dict, loss.load_state_dict

    def get_extra_state(self) -> Any:
        return self.get_state()

    def set_extra_state(self, state: Any) -> None:
        self.set_state(state)
