"""The processes of one job. Rank zero leads: it alone reads the command line and the run's folder.

Slurm or torchrun may have started the others. If not, the leader does: Lightning would start them by repeating the
command line, and each would then run the whole sweep.
"""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist
from pytorch_lightning.plugins.environments import SLURMEnvironment

from ppm.errors import InputError
from ppm.training.ranks import Ranks

_TIME_TO_START = timedelta(minutes=10)
# The others wait while the leader evaluates. The death of a process is noticed at once, whatever this is.
_TIME_TO_WAIT = timedelta(hours=12)


@contextmanager
def ranks_started_for_us() -> Iterator[Ranks]:
    """Join the tasks of srun or torchrun, if this process is one of several."""
    env = os.environ
    if "TORCHELASTIC_RUN_ID" in env:
        ranks = Ranks(*(int(env[name]) for name in ("RANK", "WORLD_SIZE", "LOCAL_RANK", "LOCAL_WORLD_SIZE")))
    elif int(env.get("SLURM_STEP_NUM_TASKS", 1)) > 1 and "SLURM_PTY_PORT" not in env:
        tasks, nodes = int(env["SLURM_STEP_NUM_TASKS"]), int(env["SLURM_STEP_NUM_NODES"])
        if "," in env.get("SLURM_STEP_TASKS_PER_NODE", ""):
            raise InputError("The nodes have unequal numbers of tasks. Give srun --ntasks-per-node, not --ntasks.")
        ranks = Ranks(int(env["SLURM_PROCID"]), tasks, int(env["SLURM_LOCALID"]), tasks // nodes)
        env.setdefault("MASTER_ADDR", SLURMEnvironment.resolve_root_node_address(env["SLURM_STEP_NODELIST"]))
        env.setdefault("MASTER_PORT", str(15000 + int(env["SLURM_JOB_ID"]) % 10000))
    else:
        ranks = Ranks()
    if ranks.size == 1:
        yield ranks
        return
    store, _, _ = next(dist.rendezvous("env://", ranks.rank, ranks.size, timeout=_TIME_TO_START))
    with process_group(store, ranks):
        yield ranks


@contextmanager
def local_followers(count: int) -> Iterator[Ranks]:
    """Start ``count`` more processes on this machine, and end them with the block."""
    ranks = Ranks(0, count + 1, 0, count + 1)
    if sys.platform == "linux":
        os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo")
    with tempfile.TemporaryDirectory() as folder:
        meeting = str(Path(folder) / "ranks")
        store = dist.FileStore(meeting, ranks.size)
        # In a session of their own they miss the terminal's Ctrl-C, and stop at the step that the leader names.
        followers = [
            subprocess.Popen(
                [sys.executable, "-P", "-m", "ppm.cli.follower", meeting, str(rank), str(ranks.size)],
                stdin=subprocess.PIPE,
                start_new_session=True,
            )
            for rank in range(1, ranks.size)
        ]
        try:
            while not store.check([f"started {rank}" for rank in range(1, ranks.size)]):
                _require_alive(followers)
                time.sleep(0.1)
            with process_group(store, ranks):
                try:
                    yield ranks
                except RuntimeError:
                    time.sleep(1)  # A dying process closes its sockets before it has a status.
                    _require_alive(followers)
                    raise
                finally:
                    _end(followers)  # before the group closes, which they would report as an error
        finally:
            _end(followers)
            del store  # it writes to its file as it goes


@contextmanager
def process_group(store: dist.Store, ranks: Ranks) -> Iterator[None]:
    backend = "cpu:gloo,cuda:nccl" if torch.cuda.is_available() and dist.is_nccl_available() else "gloo"
    dist.init_process_group(backend, store=store, rank=ranks.rank, world_size=ranks.size, timeout=_TIME_TO_WAIT)
    try:
        yield
    finally:
        dist.destroy_process_group()


def broadcast(message: Any = None, source: int = 0) -> Any:
    """The message of rank ``source``, on every rank."""
    box = [message]
    dist.broadcast_object_list(box, src=source, device=torch.device("cpu"))
    return box[0]


def _require_alive(followers: list[subprocess.Popen[bytes]]) -> None:
    for rank, follower in enumerate(followers, start=1):
        if status := follower.poll():
            raise OSError(f"The process of rank {rank} ended with status {status}. The run can be resumed.")


def _end(followers: list[subprocess.Popen[bytes]]) -> None:
    for follower in followers:
        follower.kill()
        follower.communicate()
