"""Reading a checkpoint. One of version 2 holds the record of a model file; one of version 1 only its run's config."""

import zipfile
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ppm.errors import InputError
from ppm.networks import Network, build_network, restore_network
from ppm.networks.catalogue import network_class
from ppm.operators import Operator, gaussian_kernel
from ppm.operators.verification import probe_response, require_response
from ppm.ratios import Ratios

FORMAT_VERSION = 2
Checkpoint = dict[str, Any]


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


def weights_in(checkpoint: Checkpoint) -> dict[str, Tensor]:
    """The network's weights at the checkpoint's own step."""
    state = checkpoint["state_dict"]
    return {name.removeprefix("network."): value for name, value in state.items() if name.startswith("network.")}


def response_in(checkpoint: Checkpoint) -> list[float]:
    """The fingerprint of the operator that it was trained for."""
    return checkpoint["map"]["operator"]["probe_response"] if "map" in checkpoint else checkpoint["probe"].tolist()


def network_options(config: dict[str, Any]) -> dict[str, Any]:
    """What a run's config passes to `build_network` for one of our networks."""
    model = config["model"]
    from_recipe = config["recipe"]["drunet"] if model["name"].startswith("drunet") else {}
    return from_recipe | {key: value for key, value in model.items() if key != "name" and value is not None}


def migrated_record(checkpoint: Checkpoint, operator: Operator | None) -> dict[str, Any]:
    """The record that a checkpoint of version 1 lacks, by building its operator and network again."""
    config = checkpoint["config"]
    A = _built(config["operator"]) if operator is None else operator
    require_response(A, response_in(checkpoint))
    name, patch, ratios = (
        config["model"]["name"],
        config["recipe"]["patch"],
        Ratios.of(config["sigma"], config["gamma"]),
    )
    trained_on = A.patch(patch).to(A.device) if patch and network_class(name, A).trains_on_patches else A
    options = network_options(config) | ({"by_energy": True} if name == "spectral" else {})
    network = build_network(name, trained_on, sigma=config["sigma"], gamma=config["gamma"], **options)
    return {
        "format_version": 1,
        "sigma": ratios.sigma,
        "gamma": ratios.gamma,
        "network": {"name": network.name, "settings": network.settings()},
        "operator": operator_record(A),
    }


def probed_network(checkpoint: Checkpoint, A: Operator) -> Network | None:
    """The checkpoint's network, if it is one of ours whose layout was chosen by probing A."""
    record = checkpoint["map"]["network"] if "map" in checkpoint else checkpoint["config"]["model"]
    if record.get("own") or network_class(record["name"], A).trains_on_patches:
        return None
    record = record if "map" in checkpoint else migrated_record(checkpoint, A)["network"]
    return restore_network(record["name"], record["settings"], weights_in(checkpoint)).to(A.device)


def operator_record(A: Operator) -> dict[str, Any]:
    shapes = {"input_shape": A.input_shape, "output_shape": A.output_shape}
    return {**A.record(), **shapes, "probe_response": probe_response(A)}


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
