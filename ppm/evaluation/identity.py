"""What a result depends on that no config shows: the weights, the images, and the code of the operator and prior."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ppm.batched import Images
from ppm.evaluation.protocol import Protocol
from ppm.operators.verification import probe_response, same_response
from ppm.prox.deep import LearnedMap
from ppm.reconstruction import BM3D, Agent

# A GPU adds in another order each time, so a response is not repeated to the last bit.
_RESPONSE_TOLERANCE = 1e-5


@dataclass(frozen=True)
class Identity:
    """Data is known by its SHA-256. An operator or a prior may be any code, so it is known by its response to a probe.

    Attributes:
        weights: Of the network.
        images: Of the test images' pixels, in their order, whatever their names and wherever they lie.
        shape: Of one image.
        operator, prior: The responses. The prior's is empty if MACE was not run.
    """

    weights: str
    images: str
    shape: list[int]
    operator: list[float]
    prior: list[float]

    @classmethod
    def of(cls, F: LearnedMap, protocol: Protocol, denoised: Images | None) -> "Identity":
        """``denoised`` is the `prior_response`."""
        images = digest({f"{k:06d}": as_bytes(image) for k, image in enumerate(protocol.images.images)})
        prior = [] if denoised is None else np.nan_to_num(sums(denoised, 16)).tolist()
        return cls(weights_digest(F), images, list(F.operator.input_shape), probe_response(F.operator), prior)

    def has_the_operator(self, shape: list[int], response: list[float]) -> bool:
        return (self.shape, len(self.operator)) == (shape, len(response)) and same_response(self.operator, response)

    def matches(self, other: "Identity") -> bool:
        return (
            (self.weights, self.images) == (other.weights, other.images)
            and agree(np.array(self.operator), np.array(other.operator))
            and agree(np.array(self.prior), np.array(other.prior))
        )


@torch.no_grad()
def prior_response(F: LearnedMap, protocol: Protocol, prior: Agent) -> Images:
    """What the prior makes of a noisy image."""
    start = protocol.problem(F, 0).start
    noisy = start + F.gamma * protocol.noise(start.shape, 0, stream=1).to(start)
    # BM3D takes seconds for a whole image, and a user's denoiser may take no other size.
    return prior(noisy[..., :16, :16] if isinstance(prior, BM3D) else noisy)


def weights_digest(F: LearnedMap) -> str:
    return digest({name: as_bytes(tensor) for name, tensor in F.network.state_dict().items()})


def as_bytes(tensor: Tensor) -> np.ndarray:
    return tensor.detach().cpu().flatten().contiguous().view(torch.uint8).numpy()


def digest(arrays: Mapping[str, np.ndarray]) -> str:
    sha = hashlib.sha256()
    for name in sorted(arrays):
        sha.update(f"{name} {arrays[name].shape}".encode())
        sha.update(arrays[name].tobytes())
    return sha.hexdigest()


def sums(response: Tensor, most: int) -> np.ndarray:
    """Sums over runs of the values, so that a change in any one shows."""
    values = response.detach().cpu().double().numpy().ravel()
    return np.add.reduceat(values, np.arange(0, len(values), 1 + len(values) // most))


def agree(stored: np.ndarray | None, response: np.ndarray) -> bool:
    if stored is None or stored.shape != response.shape:
        return False
    return bool(np.abs(stored - response).max(initial=0) <= _RESPONSE_TOLERANCE * np.abs(response).max(initial=0))
