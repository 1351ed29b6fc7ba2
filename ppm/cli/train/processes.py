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
from contextlib import contextmanager, suppress
from datetime import timedelta
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist
from pytorch_lightning import Callback
from pytorch_lightning.plugins.environments import SLURMEnvironment

from ppm.errors import InputError
from ppm.training.ranks import Ranks

_TIME_TO_START = timedelta(minutes=10)
# NCCL does not notice a dead rank, so this is how long one can hold the GPUs.
_TIME_FOR_A_STEP = timedelta(minutes=30)
# The others wait on the host while the leader reads images or evaluates. There, a death is noticed at once.
_TIME_FOR_THE_LEADER = timedelta(hours=24)
_SECONDS_TO_EXIT = 30
_on_the_host: Any = None


class WaitForTheLeader(Callback):
    """Goes after the evaluation callbacks, so that no rank waits for those inside a collective of the GPUs."""

    def on_train_epoch_end(self, *hook_arguments: Any) -> None:
        if _on_the_host is not None:
            dist.barrier(_on_the_host)

    def on_fit_end(self, *hook_arguments: Any) -> None:
        self.on_train_epoch_end()


@contextmanager
def ranks_started_for_us() -> Iterator[Ranks]:
    """Join the tasks of srun or torchrun, if this process is one of several."""
    env = os.environ
    if "TORCHELASTIC_RUN_ID" in env:
        ranks = Ranks(*(int(env[name]) for name in ("RANK", "WORLD_SIZE", "LOCAL_RANK", "LOCAL_WORLD_SIZE")))
    elif int(env.get("SLURM_STEP_NUM_TASKS", 1)) > 1 and not _typed_into_a_pty_shell():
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
                [sys.executable, "-P", "-m", "ppm.cli.train.follower", meeting, str(rank), str(ranks.size)],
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
                    if sys.exception() is not None:
                        _end(followers)  # before the group is aborted, which they would report as an error
            for follower in followers:
                with suppress(subprocess.TimeoutExpired):
                    follower.wait(_SECONDS_TO_EXIT)
        finally:
            _end(followers)
            del store  # it writes to its file as it goes


@contextmanager
def process_group(store: dist.Store, ranks: Ranks) -> Iterator[None]:
    """All ranks leave it together, or one aborts it: NCCL's orderly end waits for the others, even dead ones."""
    global _on_the_host
    has_nccl = torch.cuda.device_count() > 0 and dist.is_nccl_available()
    backend = "cpu:gloo,cuda:nccl" if has_nccl else "gloo"
    dist.init_process_group(backend, store=store, rank=ranks.rank, world_size=ranks.size, timeout=_TIME_FOR_A_STEP)
    try:
        _on_the_host = dist.new_group(backend="gloo", timeout=_TIME_FOR_THE_LEADER)
        yield
    finally:
        _on_the_host = None
        if sys.exception() is not None and has_nccl:
            dist.distributed_c10d._abort_process_group()
        else:
            dist.destroy_process_group()


def broadcast(message: Any = None, source: int = 0) -> Any:
    """The message of rank ``source``, on every rank."""
    box = [message]
    dist.broadcast_object_list(box, src=source, group=_on_the_host, device=torch.device("cpu"))
    return box[0]


def _typed_into_a_pty_shell() -> bool:
    """That shell is task zero of a step whose other tasks run nothing. Jobs started from it inherit its variables."""
    if "SLURM_PTY_PORT" not in os.environ:
        return False
    try:
        os.close(os.open("/dev/tty", os.O_RDONLY))
    except OSError:
        return False
    return True


def _require_alive(followers: list[subprocess.Popen[bytes]]) -> None:
    for rank, follower in enumerate(followers, start=1):
        if status := follower.poll():
            raise OSError(f"The process of rank {rank} ended with status {status}. The run can be resumed.")


def _end(followers: list[subprocess.Popen[bytes]]) -> None:
    for follower in followers:
        follower.kill()
        follower.communicate()
