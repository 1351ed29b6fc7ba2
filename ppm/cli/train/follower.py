"""The program of a rank that ``processes.local_followers`` starts."""

import os
import sys
import threading


def main() -> None:
    meeting, rank, size = sys.argv[1], int(sys.argv[2]), int(sys.argv[3])
    threading.Thread(target=_end_with_the_leader, daemon=True).start()

    import torch.distributed as dist

    from ppm.cli.train.job import follow
    from ppm.cli.train.processes import process_group
    from ppm.training.ranks import Ranks
    from ppm.training.signals import Interrupted

    ranks = Ranks(rank, size, rank, size)
    store = dist.FileStore(meeting, size)
    store.set(f"started {rank}", "")
    with process_group(store, ranks):
        try:
            follow(ranks)
        except Interrupted as stop:
            sys.exit(128 + stop.number)


def _end_with_the_leader() -> None:
    """The leader holds the other end of standard input, which closes even if it is killed."""
    os.read(sys.stdin.fileno(), 1)
    os._exit(1)


if __name__ == "__main__":
    main()
