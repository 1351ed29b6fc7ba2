"""What the earlier parts of a W&B run hold on disk. Each start of a run makes one part, online or offline."""

import shlex
import struct
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

STEP = "trainer/global_step"
# A part is a LevelDB log after a header of its own. The client no longer has a reader for it.
_HEADER, _BLOCK = 7, 32768
_ENDS_A_RECORD = (1, 4)


class Parts:
    """Those of the run ``id``, below its ``folder``."""

    def __init__(self, folder: Path, id: str) -> None:
        self.folder = folder / "wandb"
        self.files = [path for path in sorted(self.folder.glob("*run-*/*.wandb")) if path.stem == f"run-{id}"]

    def drop_the_empty(self) -> None:
        """A kill can leave a part with nothing in it, which ``wandb sync`` would stumble over."""
        for path in list(self.files):
            if next(records(path), None) is None:
                self.files.remove(path)
                path.unlink()

    def await_a_sync(self) -> bool:
        offline = [path for path in self.files if path.parent.name.startswith("offline-")]
        return not all(path.with_suffix(".wandb.synced").exists() for path in offline)

    def logged(self) -> set[tuple[float, str]]:
        """The step and name of each value that has reached the disk."""
        found = set()
        for path in self.files:
            for record in records(path):
                row = {item.key or "/".join(item.nested_key): item.value_json for item in record.history.item}
                found |= {(float(row[STEP]), name) for name in row if STEP in row}
        return found

    def sync_command(self) -> str:
        """Given all parts at once, the client sends them in the order in which they began."""
        return f"wandb sync --include-online {shlex.quote(str(self.folder))}"


def records(path: Path) -> Iterator[Any]:
    """The whole records of a part, up to where a kill has cut it."""
    from google.protobuf.message import DecodeError
    from wandb.proto.wandb_internal_pb2 import Record

    data, at, payload = path.read_bytes(), _HEADER, b""
    with suppress(struct.error, DecodeError):
        while True:
            if (left := -at % _BLOCK) < _HEADER:
                at += left
            _, length, kind = struct.unpack_from("<IHB", data, at)
            if (end := at + _HEADER + length) > len(data):
                return
            payload, at = payload + data[at + _HEADER : end], end
            if kind in _ENDS_A_RECORD:
                yield Record.FromString(payload)
                payload = b""
