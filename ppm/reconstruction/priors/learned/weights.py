"""The learned prior's weights on disk: safetensors, in float16."""

import json
import math
from pathlib import Path

import safetensors
import safetensors.torch
import torch

from ppm.atomic import atomic_path
from ppm.errors import InputError
from ppm.reconstruction.priors.learned.network import NoiseNetwork

FORMAT_VERSION = 1
SHIPPED = Path(__file__).with_name("weights.safetensors")
_KEY = "ppm_prior"


def save_network(network: NoiseNetwork, path: Path, training: dict[str, object]) -> None:
    """``training`` records how the weights were made."""
    tensors = {name: tensor.to("cpu", torch.float16).contiguous() for name, tensor in network.state_dict().items()}
    header = {"version": FORMAT_VERSION, "widths": network.widths, "training": training}
    with atomic_path(path) as partial:
        partial.write_bytes(safetensors.torch.save(tensors, {_KEY: json.dumps(header)}))


def load_network(path: Path) -> NoiseNetwork:
    """A frozen network in float32, on the CPU."""
    if not path.is_file():
        raise InputError(f"{path} is not a file. Give the weights.safetensors that python -m ppm.training.prior wrote.")
    try:
        with safetensors.safe_open(path, framework="pt") as file:
            header = json.loads(file.metadata()[_KEY])
            tensors = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
        if header["version"] <= FORMAT_VERSION:
            return _restored(header["widths"], tensors)
    except (safetensors.SafetensorError, LookupError, TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"{path} is damaged, or was not written by python -m ppm.training.prior.") from error
    raise InputError(f"{path} has format {header['version']}, newer than this version reads. Upgrade deep-ppm.")


def _restored(widths: list[int], tensors: dict[str, torch.Tensor]) -> NoiseNetwork:
    with torch.device("meta"):  # No memory on the header's word alone, and no draw from the user's random numbers.
        network = NoiseNetwork(widths)
    weights = {name: tensor.float() for name, tensor in tensors.items()}
    if not math.isfinite(sum(weight.sum() for weight in weights.values())):
        raise ValueError("A weight is not finite.")
    network.load_state_dict(weights, assign=True)
    return network.requires_grad_(False).to(memory_format=torch.channels_last)
