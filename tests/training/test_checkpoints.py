import os
import resource
from pathlib import Path

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from ppm.training.checkpoints import CheckpointFolder, DamagedCheckpointError, read_checkpoint


def checkpoint(step):
    return {"global_step": step, "weights": torch.full((5000,), float(step))}


@pytest.fixture
def folder(tmp_path):
    folder = CheckpointFolder(tmp_path)
    for step in (1, 2, 3):
        folder.write(checkpoint(step), is_best=step == 1)
    return folder


@given(position=st.floats(0, 0.999), cut=st.booleans())
def test_damage_anywhere_is_noticed_or_harmless(tmp_path_factory, position, cut):
    folder = CheckpointFolder(tmp_path_factory.mktemp("checkpoints"))
    folder.write(checkpoint(7))
    contents = bytearray(folder.last.read_bytes())
    at = int(position * len(contents))
    contents[at] ^= 1
    folder.last.write_bytes(contents[:at] if cut else contents)
    try:
        found = read_checkpoint(folder.last)
    except DamagedCheckpointError:
        return
    assert torch.equal(found["weights"], checkpoint(7)["weights"])


def test_a_damaged_checkpoint_falls_back_and_never_replaces_the_good_one(folder):
    folder.last.write_bytes(b"")
    warnings = []
    assert folder.read_newest(warnings.append)["global_step"] == 2
    assert "last.ckpt is damaged. Falling back to previous.ckpt, at step 2" in warnings[0]
    folder.write(checkpoint(3))
    assert read_checkpoint(folder.previous)["global_step"] == 2


def test_when_all_are_damaged_nothing_starts_afresh_unasked(folder):
    for path in (folder.last, folder.previous, folder.best):
        path.write_bytes(b"junk")
    with pytest.raises(ValueError, match="Every checkpoint"):
        folder.read_newest(print)


def test_a_full_disk_leaves_the_earlier_checkpoints_whole(folder):
    before = {path: path.read_bytes() for path in folder.path.iterdir()}
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (10_000, limits[1]))
    try:
        with pytest.raises(OSError, match=r"Could not write .*best\.ckpt"):
            folder.write(checkpoint(4), is_best=True)
        with pytest.raises(OSError, match=r"Could not write .*last\.ckpt"):
            folder.write(checkpoint(4))
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert {path: path.read_bytes() for path in folder.path.iterdir()} == before


def test_a_newer_format_is_refused_and_not_taken_for_damage(folder):
    torch.save({"ppm_checkpoint_version": 99}, folder.last)
    with pytest.raises(ValueError, match="Upgrade"):
        folder.read_newest(print)
    assert folder.last.exists()


def test_reading_runs_no_code(tmp_path):
    class MakesAFolder:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "made"),)

    torch.save({"ppm_checkpoint_version": 1, "weights": MakesAFolder()}, tmp_path / "foreign.ckpt")
    with pytest.raises(DamagedCheckpointError):
        read_checkpoint(tmp_path / "foreign.ckpt")
    assert not Path(tmp_path / "made").exists()
