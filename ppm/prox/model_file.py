"""The model file: safetensors weights, and one JSON record under the metadata key ``ppm``.

Names in the record are only ever looked up among classes that are already imported.
"""

import json
import os
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import safetensors
import safetensors.torch
from torch import Tensor

from ppm.atomic import atomic_path
from ppm.errors import InputError
from ppm.networks import Network, restore_network
from ppm.operators import Operator
from ppm.operators.general import rebuilt
from ppm.operators.verification import probe_response, response_mismatch, same_response
from ppm.prox.checkpoint_file import DamagedCheckpointError, map_in, read_checkpoint

FORMAT_VERSION = 2


class StoredMap(NamedTuple):
    operator: Operator
    network: Network
    sigma: float
    gamma: float
    one_call_error: float | None = None  # Version 1 and checkpoints have none.


def write_model(path: str | os.PathLike[str], stored: StoredMap) -> None:
    A, network = stored.operator, stored.network
    record = {
        "format_version": FORMAT_VERSION,
        "sigma": stored.sigma,
        "gamma": stored.gamma,
        "one_call_error": stored.one_call_error,
        "network": {"name": network.name, "settings": network.settings()},
        "operator": {
            **A.record(),
            "input_shape": A.input_shape,
            "output_shape": A.output_shape,
            "probe_response": probe_response(A),
        },
    }
    weights = {name: value.detach().cpu().contiguous() for name, value in network.state_dict().items()}
    with atomic_path(path) as unfinished:
        unfinished.write_bytes(safetensors.torch.save(weights, metadata={"ppm": json.dumps(record)}))


def read_model(path: str | os.PathLike[str], operator: Operator | None) -> StoredMap:
    """The map in a model file or a checkpoint."""
    path = Path(path)
    if not path.is_file():
        raise InputError(f"{path} is not a file. Give the path of a model, such as RUN/model.safetensors.")
    if operator is not None and not isinstance(operator, Operator):
        raise InputError(f"operator must be a LinearOperator or NonlinearOperator, not {type(operator).__name__}.")
    unpack = partial(map_in, _open_checkpoint(path)) if _is_zip(path) else partial(_map_in_model, *_open(path))
    try:
        return StoredMap(*unpack(operator))
    except ValueError as error:
        raise InputError(f"Cannot load {path}. {error}") from error
    except (KeyError, TypeError, RuntimeError, AttributeError) as error:
        raise InputError(f"{path} is damaged: its record does not fit ({error!r}). Save it again.") from error


def _map_in_model(record: dict[str, Any], weights: dict[str, Tensor], operator: Operator | None) -> StoredMap:
    if record["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"It has format version {record['format_version']}, and this release reads up to {FORMAT_VERSION}. "
            "Upgrade deep-ppm."
        )
    network = restore_network(record["network"]["name"], record["network"]["settings"], weights)
    A = rebuilt(record["operator"]) if operator is None else operator
    _require_trained_operator(A, record["operator"])
    error = record.get("one_call_error")
    return StoredMap(A, network, record["sigma"], record["gamma"], None if error is None else float(error))


def _is_zip(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(4) == b"PK\x03\x04"


def _open_checkpoint(path: Path) -> dict[str, Any]:
    try:
        return read_checkpoint(path)
    except DamagedCheckpointError as error:
        raise InputError(
            f"{path} is not a safetensors file, and as a checkpoint it is cut off, damaged or not one of ppm train. "
            "Copy it again, or give a model.safetensors."
        ) from error


def _open(path: Path) -> tuple[dict[str, Any], dict[str, Tensor]]:
    try:
        with safetensors.safe_open(path, framework="pt") as file:
            record = json.loads((file.metadata() or {})["ppm"])
            # A clone outlives the mapping, should the file be replaced in place.
            return record, {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
    except safetensors.SafetensorError as error:
        raise InputError(
            f"{path} is cut off, or is not a safetensors file ({error}). Copy it again, or give a model.safetensors."
        ) from error
    except (KeyError, json.JSONDecodeError) as error:
        raise InputError(f"{path} is not a deep-ppm model: it has no valid 'ppm' record.") from error


def _require_trained_operator(A: Operator, stored: dict[str, Any]) -> None:
    advice = "Load it with the operator that it was trained for, or train a new map."
    shapes = tuple(stored["input_shape"]), tuple(stored["output_shape"])
    if (A.input_shape, A.output_shape) != shapes:
        raise InputError(
            f"It was trained for another operator: a {stored['kind']} from {shapes[0]} to {shapes[1]}, not a "
            f"{type(A).__name__} from {A.input_shape} to {A.output_shape}. {advice}"
        )
    response, expected = probe_response(A), stored["probe_response"]
    if not same_response(response, expected):
        raise InputError(
            f"It was trained for another operator: the response of this {type(A).__name__} to a test image is "
            f"{response_mismatch(response, expected):.1%} off that of the stored {stored['kind']}. {advice}"
        )
