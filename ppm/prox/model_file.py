"""The model file: safetensors weights, and one JSON record under the metadata key ``ppm``.

Names in the record are only ever looked up among classes that are already imported.
"""

import copy
import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import safetensors
import safetensors.torch
import torch
from torch import Tensor, nn

from ppm.atomic import atomic_path
from ppm.errors import InputError
from ppm.networks import Network, build_network, restore_network
from ppm.networks.catalogue import Model, is_catalogued, with_weights
from ppm.operators import Operator
from ppm.operators.general import rebuilt
from ppm.operators.verification import fingerprint, require_response, response_mismatch, same_response
from ppm.prox.checkpoint_file import (
    DamagedCheckpointError,
    migrated_record,
    operator_record,
    read_checkpoint,
    weights_in,
)

FORMAT_VERSION = 3
Record = dict[str, Any]


class StoredMap(NamedTuple):
    operator: Operator
    network: Network
    sigma: float
    gamma: float
    one_call_error: float | None = None  # Version 1 and checkpoints have none.
    preconditions: bool = True

    def record(self) -> Record:
        """All but the weights, as JSON values."""
        network = self.network
        own = not is_catalogued(network)
        settings = network.ratio_settings() if own else network.settings()
        record = {
            "format_version": FORMAT_VERSION,
            "sigma": self.sigma,
            "gamma": self.gamma,
            "one_call_error": self.one_call_error,
            "preconditions": self.preconditions,
            "network": {"name": network.name, "settings": settings, "own": own},
            "operator": operator_record(self.operator),
        }
        return json.loads(json.dumps(record))


def write_model(path: str | os.PathLike[str], stored: StoredMap) -> None:
    record = stored.record()
    if record["network"]["own"]:
        record["network"]["probe_response"] = _network_response(stored.network, stored.operator)
    # Copies, since safetensors refuses weights that are tied.
    layout = torch.contiguous_format
    weights = {
        name: value.to("cpu", copy=True, memory_format=layout) for name, value in stored.network.state_dict().items()
    }
    with atomic_path(path) as unfinished:
        unfinished.write_bytes(safetensors.torch.save(weights, metadata={"ppm": json.dumps(record)}))


def read_model(path: str | os.PathLike[str], operator: Operator | None, network: Model | None = None) -> StoredMap:
    """The map in a model file or a checkpoint."""
    if operator is not None and not isinstance(operator, Operator):
        raise InputError(f"operator must be a LinearOperator or NonlinearOperator, not {type(operator).__name__}.")
    contents, weights = read_weights(path)
    with loading(path):
        if "state_dict" in contents:
            contents = contents.get("map") or migrated_record(contents, operator)
        return stored_map(contents, weights, operator, network)


def read_weights(path: str | os.PathLike[str]) -> tuple[Record, dict[str, Tensor]]:
    """A model file's record or the whole of a checkpoint, and the network's weights."""
    path = Path(path)
    if not path.is_file():
        raise InputError(f"{path} is not a file. Give the path of a model, such as RUN/model.safetensors.")
    with path.open("rb") as file:
        is_zip = file.read(4) == b"PK\x03\x04"
    try:
        if is_zip:
            return (checkpoint := read_checkpoint(path)), weights_in(checkpoint)
        with safetensors.safe_open(path, framework="pt") as model:
            record = json.loads((model.metadata() or {})["ppm"])
            # A clone outlives the mapping, should the file be replaced in place.
            return record, {name: model.get_tensor(name).clone() for name in model.keys()}  # noqa: SIM118
    except DamagedCheckpointError as error:
        raise InputError(
            f"{path} is not a safetensors file, and as a checkpoint it is cut off, damaged or not one of ppm train. "
            "Copy it again, or give a model.safetensors."
        ) from error
    except safetensors.SafetensorError as error:
        raise InputError(
            f"{path} is cut off, or is not a safetensors file ({error}). Copy it again, or give a model.safetensors."
        ) from error
    except (KeyError, json.JSONDecodeError) as error:
        raise InputError(f"{path} is not a deep-ppm model: it has no valid 'ppm' record.") from error


@contextmanager
def loading(path: str | os.PathLike[str]) -> Iterator[None]:
    """Name the file in whatever goes wrong with its contents."""
    try:
        yield
    except ValueError as error:
        raise InputError(f"Cannot load {path}. {error}") from error
    except (KeyError, TypeError, RuntimeError, AttributeError) as error:
        raise InputError(f"{path} is damaged: its record does not fit ({error!r}). Save it again.") from error


def stored_map(record: Record, weights: dict[str, Tensor], operator: Operator | None, own: Model | None) -> StoredMap:
    if record["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"It has format version {record['format_version']}, and this release reads up to {FORMAT_VERSION}. "
            "Upgrade deep-ppm."
        )
    stored = record["network"]
    if stored.get("own") and own is None:
        raise InputError(
            f"It holds the weights of your own {stored['name']}, and a file never names code. Pass that module, "
            f"built with the same arguments: ppm.load(path, network={stored['name']}(…))."
        )
    A = rebuilt(record["operator"]) if operator is None else operator
    _require_trained_operator(A, record["operator"])
    if own is None:
        network = restore_network(stored["name"], stored["settings"], weights)
    else:
        network = _own_network(own, stored, weights, A)
    error, preconditions = record.get("one_call_error"), bool(record.get("preconditions", True))
    return StoredMap(
        A, network, record["sigma"], record["gamma"], None if error is None else float(error), preconditions
    )


def _own_network(own: Model, stored: Record, weights: dict[str, Tensor], A: Operator) -> Network:
    ratio, reach = stored["settings"]["lam"] ** 0.5, stored["settings"].get("span", 1.0) ** 0.5
    own = copy.deepcopy(own) if isinstance(own, nn.Module) else own
    network = build_network(own, A, sigma=(ratio / reach, ratio * reach), gamma=1.0)
    network.lam, network.span = stored["settings"]["lam"], stored["settings"].get("span", 1.0)
    if not stored.get("own"):
        network = type(network).restored(stored["settings"]) if is_catalogued(network) else network
    advice = f"Pass the {stored['name']} that was trained, with the same arguments."
    try:
        network = with_weights(network, weights).to(A.device)
    except RuntimeError as error:
        raise InputError(
            f"Its weights do not fit this {network.name}: {str(error).splitlines()[-1].strip()} {advice}"
        ) from error
    if (expected := stored.get("probe_response")) and not same_response(now := _network_response(network, A), expected):
        raise InputError(
            f"With the stored weights, this {network.name} answers a test input {response_mismatch(now, expected):.1%} "
            f"off what it did when it was saved, so its code or arguments have changed. {advice}"
        )
    return network


def _network_response(network: Network, A: Operator) -> list[float]:
    """Weights fit many networks, as with another activation. This tells them apart."""
    shape, was_training = A.input_shape if network.side == "image" else A.output_shape, network.training
    try:
        return fingerprint(network.eval().at(network.lam), shape, A.device)
    finally:
        network.train(was_training)


def _require_trained_operator(A: Operator, stored: Record) -> None:
    shapes = tuple(stored["input_shape"]), tuple(stored["output_shape"])
    if (A.input_shape, A.output_shape) != shapes:
        raise InputError(
            f"It was trained for another operator: a {stored['kind']} from {shapes[0]} to {shapes[1]}, not a "
            f"{type(A).__name__} from {A.input_shape} to {A.output_shape}. Load it with the operator that it was "
            "trained for, or train a new map."
        )
    require_response(A, stored["probe_response"])
