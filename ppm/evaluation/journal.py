"""The images that an evaluation has finished, kept on disk so that an interrupted one goes on from there."""

import dataclasses
import hashlib
import json
from collections.abc import Mapping
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple

import numpy as np
import safetensors
import safetensors.numpy
from torch import Tensor

from ppm.atomic import atomic_path
from ppm.evaluation.identity import agree, as_bytes, digest, sums, weights_digest
from ppm.evaluation.protocol import Protocol
from ppm.evaluation.timing import hardware_name
from ppm.prox.deep import LearnedMap

# The folder, beside the results, in which the callbacks keep an unfinished evaluation.
UNFINISHED = ".evaluation"
_FORMAT_VERSION = 1
_RESPONSE = "response/"
_RESPONSE_VALUES = 4096


class Record(NamedTuple):
    """What was measured on one image, and on which machine."""

    values: dict[str, np.ndarray]
    hardware: str


class Journal:
    """The records of one ``task``, by the image's position.

    A stored record is taken only if the weights, σ, γ, the settings and the image are the same to the last bit. An
    operator or a prior may be any code, so those are known by their ``responses``. With no folder nothing is stored.
    """

    def __init__(
        self, folder: Path | None, task: str, F: LearnedMap, protocol: Protocol, responses: Mapping[str, Tensor]
    ) -> None:
        self.records: dict[int, Record] = {}
        self._folder, self._task, self._images = folder, task, protocol.images.images
        self._hardware = hardware_name(F.operator.device)
        if folder is not None:
            self._key = _key(F, protocol)
            self._responses = {
                _RESPONSE + name: sums(response, _RESPONSE_VALUES) for name, response in responses.items()
            }

    def missing(self, count: int) -> list[int]:
        """Read what is stored of the first ``count`` images, and return the positions that are left to measure."""
        if self._folder is not None:
            self.records |= {index: record for index in range(count) if (record := self._read(self._folder, index))}
        return [index for index in range(count) if index not in self.records]

    def keep(self, index: int, values: dict[str, np.ndarray]) -> None:
        self.records[index] = Record(values, self._hardware)
        if self._folder is not None:
            arrays = {name: np.array(array, order="C") for name, array in (values | self._responses).items()}
            metadata = {"key": self._key_of(index), "hardware": self._hardware, "digest": digest(arrays)}
            with atomic_path(self._path(self._folder, index)) as partial:
                partial.write_bytes(safetensors.numpy.save(arrays, metadata))

    def stacked(self, name: str) -> np.ndarray:
        """One value of every record, with the images along the first axis."""
        return np.stack([self.records[index].values[name] for index in sorted(self.records)])

    def hardware(self) -> list[str]:
        return list(dict.fromkeys(self.records[index].hardware for index in sorted(self.records)))

    def _path(self, folder: Path, index: int) -> Path:
        return folder / f"{self._task}_{index:04d}.safetensors"

    def _key_of(self, index: int) -> str:
        return f"{self._key} {index} {digest({'image': as_bytes(self._images[index])})}"

    def _read(self, folder: Path, index: int) -> Record | None:
        try:
            with safetensors.safe_open(self._path(folder, index), framework="np") as file:
                metadata = file.metadata() or {}
                arrays = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
        except (OSError, safetensors.SafetensorError):
            return None
        if (metadata.get("key"), metadata.get("digest")) != (self._key_of(index), digest(arrays)):
            return None
        if not all(agree(arrays.pop(name, None), response) for name, response in self._responses.items()):
            return None
        return Record(arrays, metadata.get("hardware", "unknown hardware"))


def _key(F: LearnedMap, protocol: Protocol) -> str:
    # How many images there are changes nothing in the record of one.
    names = {field.name for field in dataclasses.fields(protocol)} - {"images", "mace_images", "prior"}
    settings = {name: getattr(protocol, name) for name in names}
    network = [F.network.name, F.network.settings()]
    weights = weights_digest(F)
    release = [_FORMAT_VERSION, version("deep-ppm")]
    text = json.dumps(
        [release, F.sigma, F.gamma, network, weights, settings, protocol.prior_name], sort_keys=True, default=repr
    )
    return hashlib.sha256(text.encode()).hexdigest()
