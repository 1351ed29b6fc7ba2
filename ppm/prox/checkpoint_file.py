"""A checkpoint of ``ppm train``, and the map in it. Its stored config says how to rebuild operator and network."""

import zipfile
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ppm.checks import require_finite
from ppm.errors import InputError
from ppm.networks import NETWORKS, DRUNet, Network, build_network
from ppm.operators import NonlinearOperator, Operator, gaussian_kernel
from ppm.precision import full_precision
from ppm.ratios import Ratios

FORMAT_VERSION = 1
Checkpoint = dict[str, Any]

_PROBE_SIZE = 64


class DamagedCheckpointError(InputError):
    """The file is cut off, altered or no checkpoint of ours."""


def read_checkpoint(path: Path) -> Checkpoint:
    """Read tensors and plain values only; nothing that the file names is imported."""
    with path.open("rb") as file:
        try:
            # torch writes checksums but does not verify them, and would load a flipped bit as a weight.
            if zipfile.ZipFile(file).testzip() is not None:
                raise zipfile.BadZipFile
            file.seek(0)
            checkpoint = torch.load(file, map_location="cpu", weights_only=True)
            version = int(checkpoint["ppm_checkpoint_version"])
        except Exception as error:  # damage surfaces as almost any type
            raise DamagedCheckpointError(f"{path} is damaged, or is not a checkpoint of ppm train.") from error
    if version > FORMAT_VERSION:
        raise InputError(f"{path} has format {version}, newer than this version reads. Upgrade deep-ppm.")
    return checkpoint


@torch.no_grad()
@full_precision()
def operator_probe(A: Operator) -> Tensor:
    """A few sums over A's response to fixed noise. Unlike a config, they show when a user's code has changed."""
    x = torch.randn(1, *A.input_shape, dtype=torch.float32, generator=torch.Generator().manual_seed(0))
    y = A.probe(x.to(A.device)).flatten().double().cpu()
    return torch.stack([y[first::_PROBE_SIZE].sum() for first in range(_PROBE_SIZE)])


def network_options(config: dict[str, Any]) -> dict[str, Any]:
    """What a run's config passes to `build_network`."""
    model = config["model"]
    from_recipe = config["recipe"]["drunet"] if trains_a_drunet(config) else {}
    return from_recipe | {key: value for key, value in model.items() if key != "name" and value is not None}


def trains_a_drunet(config: dict[str, Any]) -> bool:
    return issubclass(NETWORKS.get(config["model"]["name"], Network), DRUNet)


def patch_of(config: dict[str, Any], A: Operator) -> int | None:
    """The size of the patch that a run trains on. The weights of the linear networks have the operator's size."""
    return config["recipe"]["patch"] if trains_a_drunet(config) or isinstance(A, NonlinearOperator) else None


def map_in(checkpoint: Checkpoint, operator: Operator | None) -> tuple[Operator, Network, float, float]:
    """The operator, the network with the weights of the checkpoint's own step, σ and γ."""
    config, expected = checkpoint["config"], checkpoint["probe"]
    A = _built(config["operator"]) if operator is None else operator
    if not (mismatch := float((operator_probe(A) - expected).norm() / expected.norm())) <= 2e-3:
        raise InputError(
            f"It was trained for another operator: the response of this {type(A).__name__} to a test image is "
            f"{mismatch:.1%} off. Load it with the operator that it was trained for, or train a new map."
        )
    patch = patch_of(config, A)
    noise = {"sigma": config["sigma"], "gamma": config["gamma"]}
    trained_on = A if patch is None else A.patch(patch).to(A.device)
    network = build_network(config["model"]["name"], trained_on, **noise, **network_options(config))
    weights = {name.removeprefix("network."): value for name, value in checkpoint["state_dict"].items()}
    for name, value in weights.items():
        require_finite(f"The weight {name}", value)
    network.load_state_dict(weights)
    return A, network, *Ratios.of(**noise)[:2]


def _built(node: Any) -> Any:
    """A config's object, where its ``_target_`` is among our own operators."""
    if not (isinstance(node, dict) and "_target_" in node):
        return node
    ours = {name: kind for name, kind in Operator.kinds.items() if kind.__module__.startswith("ppm.")}
    package, _, name = node["_target_"].rpartition(".")
    make = (ours | {"gaussian_kernel": gaussian_kernel}).get(name)
    if package != "ppm.operators" or make is None:
        raise InputError(f"It was trained for your own {node['_target_']}. Pass that: ppm.load(path, operator=A).")
    return make(**{key: _built(value) for key, value in node.items() if not key.startswith("_")})
