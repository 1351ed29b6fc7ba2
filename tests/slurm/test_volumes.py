import os
import re
import subprocess
import sys

import numpy as np
import pytest
import tifffile

from tests.scans import save_volume

pytestmark = [
    pytest.mark.slurm,
    pytest.mark.skipif("PPM_TEST_SLURM" not in os.environ, reason="submits jobs; run it by `make test-slurm`"),
]

NO_GPUS = ["hydra.launcher.gpus_per_node=null", "hydra.launcher.cpus_per_task=1", "hydra.launcher.mem_gb=2"]


def reconstruct(folder, *keys):
    command = [sys.executable, "-m", "ppm", "reconstruct", "input=scan.h5", "block_rows=2", "cache=null", *keys]
    ended = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=300)
    return ended.returncode, ended.stdout + ended.stderr


def test_a_volume_spread_over_an_array_has_the_pixels_of_a_local_one(tmp_path):
    save_volume(tmp_path / "scan.h5", rows=7)
    slurm = ["launcher=slurm_a100", *NO_GPUS, "launcher.nodes=3", "output=my slices (é).tif"]
    status, said = reconstruct(tmp_path, *slurm, "launcher.partition=nowhere")
    assert (status, "Slurm refused the jobs" in said, "Traceback" in said) == (1, True, False), said

    status, said = reconstruct(tmp_path, *slurm, "launcher.partition=normal")
    assert status == 0, said
    assert re.search(r"Submitted 3 job\(s\), \d+_0 to \d+_2", said)  # one array
    assert reconstruct(tmp_path, "output=local.tif")[0] == 0
    np.testing.assert_array_equal(
        tifffile.imread(tmp_path / "my slices (é).tif"), tifffile.imread(tmp_path / "local.tif")
    )
    assert len(list(tmp_path.iterdir())) == 3
