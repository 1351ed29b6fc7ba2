"""This process's place among those that train together."""

from collections.abc import Iterable
from dataclasses import dataclass

import torch
import torch.distributed as dist
from pytorch_lightning import Trainer
from pytorch_lightning.plugins.environments import LightningEnvironment
from torch import Tensor


@dataclass(frozen=True)
class Ranks:
    """With a ``size`` above one, torch's default process group must be up. ``max`` needs it to take CPU tensors."""

    rank: int = 0
    size: int = 1
    local_rank: int = 0
    local_size: int = 1

    @classmethod
    def of(cls, trainer: Trainer) -> "Ranks":
        return cls(trainer.global_rank, trainer.world_size, trainer.local_rank, trainer.num_devices)

    def sum(self, value: Tensor) -> Tensor:
        if self.size > 1:
            value = value.clone()
            dist.all_reduce(value)
        return value

    def follow_the_leader(self, tensors: Iterable[Tensor]) -> None:
        """Give these tensors the values that they have on rank zero."""
        for tensor in tensors if self.size > 1 else ():
            dist.broadcast(tensor, src=0)

    def max(self, value: int) -> int:
        """Exchanged between the hosts, so that no GPU is waited for."""
        if self.size == 1:
            return value
        largest = torch.tensor(value)
        dist.all_reduce(largest, dist.ReduceOp.MAX)
        return int(largest)


class StartedRanks(LightningEnvironment):
    """Tells Lightning that the ranks are running, so that it neither reruns the command line nor requeues a job."""

    def __init__(self, ranks: Ranks) -> None:
        super().__init__()
        self.ranks = ranks

    @property
    def creates_processes_externally(self) -> bool:
        return True

    def world_size(self) -> int:
        return self.ranks.size

    def global_rank(self) -> int:
        return self.ranks.rank

    def local_rank(self) -> int:
        return self.ranks.local_rank

    def node_rank(self) -> int:
        return self.ranks.rank // self.ranks.local_size

    def teardown(self) -> None:
        """Leave the environment variables alone."""
