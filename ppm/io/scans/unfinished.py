"""A volume that is being reconstructed: a folder of its blocks, from which a killed run goes on."""

import contextlib
import hashlib
import json
import os
import re
import shutil
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.numpy
from safetensors import SafetensorError, safe_open

from ppm.atomic import atomic_path, write_text
from ppm.errors import InputError
from ppm.io.picture import Picture
from ppm.io.writing import write_pictures

FORMAT_VERSION = 1
_RECORD = "volume.json"
# It is part of each folder's name for good, so that an upgrade still finds the folder.
_FIRST_RELEASE = "0.1.0"


@dataclass(frozen=True)
class UnfinishedVolume:
    """Each block is written atomically and by one process, so the folder needs no lock and serves many machines."""

    folder: Path

    @classmethod
    def of(cls, output: Path, settings: Mapping[str, Any], inputs: Iterable[Path]) -> "UnfinishedVolume":
        """The folder is named after all that bears on the pixels, so that blocks of different runs never mix."""
        states = [(str(path.resolve()), path.stat().st_size, path.stat().st_mtime_ns) for path in inputs]
        key = json.dumps([_FIRST_RELEASE, FORMAT_VERSION, settings, states], sort_keys=True, default=str)
        return cls(output.with_name(f"{_prefix(output)}{hashlib.sha256(key.encode()).hexdigest()[:12]}"))

    @property
    def frames(self) -> Path:
        """The place for an unpacked copy of the scan."""
        return self.folder / "frames.npy"

    def record(self) -> dict[str, Any] | None:
        """What was decided when the volume was begun, if it was."""
        with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
            stored = json.loads((self.folder / _RECORD).read_text(encoding="utf-8"))
            return stored["record"] if stored["format_version"] == FORMAT_VERSION else None
        return None

    def warn_if_upgraded(self) -> None:
        """Blocks from two releases differ a little, and the user may rather begin again."""
        begun = (self.record() or {}).get("release", _FIRST_RELEASE)
        if begun != version("deep-ppm"):
            warnings.warn(
                f"deep-ppm {begun} began this volume. Its blocks and its choices are kept, and the remaining slices "
                f"may differ a little from those. To make all of them with this release, remove {self.folder}.",
                stacklevel=2,
            )

    def begin(self, record: Mapping[str, Any], size: int) -> None:
        """Store ``record``, unless that is done, for a volume of ``size`` bytes."""
        if self.record() is not None:
            return
        # For a moment the blocks and the whole file are both there.
        free = shutil.disk_usage(next(place for place in self.folder.absolute().parents if place.exists())).free
        if 2 * size > free:
            raise InputError(
                f"The slices need {2 * size / 1e9:.1f} GB while they are made, and {self.folder.parent} has "
                f"{free / 1e9:.1f} GB free. Choose another output, or fewer detector rows, as with rows=0:16."
            )
        for stale in self.folder.glob("block-*.safetensors"):
            stale.unlink()
        record = {**record, "release": version("deep-ppm")}
        write_text(self.folder / _RECORD, json.dumps({"format_version": FORMAT_VERSION, "record": record}))

    def has(self, block: int) -> bool:
        try:
            self.outcome(block)
        except (OSError, SafetensorError):
            return False
        return True

    def save(self, block: int, slices: np.ndarray, outcome: Mapping[str, Any], stds: np.ndarray | None = None) -> None:
        if not (self.folder / _RECORD).exists():
            raise InputError(f"{self.folder} is gone: another command has finished this output, or it was removed.")
        with atomic_path(self._path(block)) as partial:
            kinds = {"slices": slices, "stds": stds}
            tensors = {kind: np.ascontiguousarray(values) for kind, values in kinds.items() if values is not None}
            partial.write_bytes(safetensors.numpy.save(tensors, {"outcome": json.dumps(outcome)}))

    def outcome(self, block: int) -> dict[str, Any]:
        with safe_open(self._path(block), "np") as file:
            return json.loads(file.metadata()["outcome"])

    def join(self, kind: str, output: Path, rows: int, block_rows: int, note: str, pixel_size: float | None) -> None:
        """Write the "slices" or the "stds" of all blocks into ``output``."""
        self.frames.unlink(missing_ok=True)
        # Joined in the folder, so that a run that is killed now leaves nothing beside it.
        whole = self.folder / f"whole{output.suffix}"
        write_pictures(whole, _Slices(self, kind, rows, block_rows, pixel_size), note)
        whole.replace(output)

    def finish(self, output: Path, rows: int, block_rows: int, note: str, pixel_size: float | None = None) -> None:
        """Join the blocks into ``output``, and remove them, along with those of other attempts at it."""
        self.join("slices", output, rows, block_rows, note, pixel_size)
        for other in output.parent.iterdir():
            if re.fullmatch(re.escape(_prefix(output)) + "[0-9a-f]{12}", other.name) and (other / _RECORD).exists():
                shutil.rmtree(other, ignore_errors=True)

    def _path(self, block: int) -> Path:
        return self.folder / f"block-{block:05}.safetensors"


class _Slices(Sequence[Picture]):
    """The pages of a volume, each read when it is asked for."""

    def __init__(
        self, volume: UnfinishedVolume, kind: str, rows: int, block_rows: int, pixel_size: float | None
    ) -> None:
        self._kind = kind
        self._volume, self._rows, self._block_rows, self._pixel_size = volume, range(rows), block_rows, pixel_size

    def __len__(self) -> int:
        return len(self._rows)

    def __getitem__(self, index: Any) -> Any:
        block, row = divmod(self._rows[index], self._block_rows)
        with safe_open(self._volume._path(block), "np") as file:
            return Picture.of_slice(file.get_slice(self._kind)[row : row + 1][0], self._pixel_size)


def _prefix(output: Path) -> str:
    """Short enough for any file system."""
    return os.fsencode(output.name)[:200].decode(errors="ignore") + ".unfinished-"
