import json
import subprocess
import sys
from pathlib import Path

import pytest
import safetensors
import safetensors.torch
import torch

import ppm
from ppm.networks import build_network
from ppm.operators import Blur, gaussian_kernel
from ppm.prox import DeepPPM
from tests.problems import NOISE, SMALL_OPERATORS, random_problem


def saved(A, path, model="spectral"):
    F = DeepPPM(A, build_network(model, A, **NOISE), **NOISE)
    F.save(path)
    return F


@pytest.fixture
def model(tmp_path):
    saved(SMALL_OPERATORS["blur"](), tmp_path / "model.safetensors")
    return tmp_path / "model.safetensors"


def edit_record(path, edit):
    with safetensors.safe_open(path, "pt") as file:
        record = json.loads(file.metadata()["ppm"])
    weights = safetensors.torch.load(path.read_bytes())
    edit(record)
    safetensors.torch.save_file(weights, path, {"ppm": json.dumps(record)})


@pytest.mark.parametrize("name", ["spectral", "dense", "drunet_small"])
def test_a_loaded_map_gives_the_same_bits(A, name, tmp_path):
    if name == "drunet_small" and len(A.input_shape) != 3:
        with pytest.raises(ValueError, match="DRUNet needs images"):
            build_network(name, A, **NOISE)
        return
    F, (v, y) = saved(A, tmp_path / "map", name), random_problem(A)
    loaded = ppm.load(tmp_path / "map", operator=None if A.settings() else A)
    assert torch.equal(loaded(v, y), F(v, y))
    assert (loaded.sigma, loaded.gamma) == (0.01, 0.05)


def test_a_users_operator_must_be_passed(tmp_path):
    saved(SMALL_OPERATORS["dense matrix"](), tmp_path / "map")
    with pytest.raises(ValueError, match="operator=A"):
        ppm.load(tmp_path / "map")


@pytest.mark.parametrize(("std", "shape"), [(1.02, (3, 9, 12)), (1.0, (3, 12, 9))])
def test_another_operator_is_refused(model, std, shape):
    with pytest.raises(ValueError, match="trained for another operator"):
        ppm.load(model, operator=Blur(gaussian_kernel(7, std), shape))


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:-9]), "cut off"),
        (lambda path: path.write_bytes(b""), "cut off"),
        (lambda path: torch.save({"weight": torch.ones(1)}, path), "not a safetensors file"),
        (lambda path: safetensors.torch.save_file({"weight": torch.ones(1)}, path), "not a deep-ppm model"),
        (Path.unlink, "not a file"),
        (lambda path: edit_record(path, lambda record: record.update(format_version=99)), "Upgrade"),
        (lambda path: edit_record(path, lambda record: record.pop("network")), "damaged"),
        (lambda path: edit_record(path, lambda record: record["network"].update(name="this.s")), "must be one of"),
        (lambda path: edit_record(path, lambda record: record["operator"].update(kind="this.s")), "your own"),
    ],
)
def test_a_bad_file_is_named(model, spoil, message):
    spoil(model)
    with pytest.raises(ValueError, match=message) as error:
        ppm.load(model)
    assert model.name in str(error.value)
    assert "this" not in sys.modules


def test_running_a_saved_map_loads_none_of_the_training_stack(model):
    script = (
        "import sys, ppm, torch; F = ppm.load(sys.argv[1]); x = torch.rand(1, 3, 9, 12); F.solve(x, x, tol=1e-3);"
        "print(*{name.split('.')[0] for name in sys.modules})"
    )
    loaded = subprocess.run([sys.executable, "-c", script, model], capture_output=True, text=True, check=True)
    heavy = {"pytorch_lightning", "hydra", "omegaconf", "wandb", "timm", "astra", "bm3d", "matplotlib"}
    assert "torch" in loaded.stdout.split()
    assert not heavy & set(loaded.stdout.split())


STORED_RUN = Path(__file__).parents[1] / "stored" / "version_1" / "run"


def test_a_checkpoint_opens_as_the_map_that_its_run_saved():
    F, expected = ppm.load(STORED_RUN / "checkpoints" / "best.ckpt"), ppm.load(STORED_RUN / "model.safetensors")
    v, y = random_problem(F.operator)
    torch.testing.assert_close(F(v, y), expected(v, y))
    with pytest.raises(ValueError, match="another operator"):
        ppm.load(STORED_RUN / "checkpoints" / "best.ckpt", operator=2 * F.operator)


def test_a_checkpoint_imports_nothing_that_it_names(tmp_path):
    checkpoint = torch.load(STORED_RUN / "checkpoints" / "best.ckpt", weights_only=True)
    checkpoint["config"]["operator"]["kernel"]["_target_"] = "this.s"
    torch.save(checkpoint, tmp_path / "own.ckpt")
    with pytest.raises(ValueError, match=r"your own this\.s"):
        ppm.load(tmp_path / "own.ckpt")
    assert "this" not in sys.modules
    assert ppm.load(tmp_path / "own.ckpt", operator=ppm.load(STORED_RUN / "model.safetensors").operator).sigma == 0.01
