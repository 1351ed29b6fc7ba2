"""The evaluation callbacks in a Trainer of a user's own."""

import csv
from functools import partial

import pytest
from pytorch_lightning import Trainer
from pytorch_lightning.loggers import CSVLogger

from ppm.errors import InputError
from ppm.evaluation import Protocol, Results, evaluate, evaluation_callbacks, load_images
from ppm.operators import Blur, gaussian_kernel
from ppm.reports import run_report
from ppm.training import NoiseDataModule, PPMModule

pytestmark = pytest.mark.filterwarnings("ignore::lightning_fabric.utilities.warnings.PossibleUserWarning")
A = Blur(gaussian_kernel(3, 1.0), (1, 12, 12))
QUICK = {"methods": [], "mace_methods": [], "mace_iterations": 2}


@pytest.fixture(autouse=True)
def no_figures(monkeypatch):
    """Drawing would be most of the time."""
    monkeypatch.setattr(run_report, "_figures", lambda findings, results: [])


def fit(callbacks, folder, logger=False):
    module = PPMModule.for_operator(A, sigma=0.02, gamma=0.01, steps=2, patch=None, validation_samples=2)
    quiet = {"enable_checkpointing": False, "enable_progress_bar": False, "enable_model_summary": False}
    trainer = Trainer(
        accelerator="cpu", max_steps=2, logger=logger, default_root_dir=folder, callbacks=callbacks, **quiet
    )
    trainer.fit(module, datamodule=NoiseDataModule.for_module(module))
    return module


def test_with_no_arguments_and_no_logger_they_evaluate_the_modules_map_and_print_nothing(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("ppm.evaluation.callbacks.load_images", partial(load_images, count=1))
    callbacks = evaluation_callbacks()
    F = fit(callbacks, tmp_path).proximal_map(best=True)
    results = Results.load(tmp_path / "evaluation")
    assert results == callbacks[-1].results
    assert (results.sigma, results.gamma, results.mace_images) == (0.02, 0.01, 1)
    expected = evaluate(F, Protocol(load_images("samples", A, count=1), methods=[])).results()
    assert results.row("ppm").res_nrmse == pytest.approx(expected.row("ppm").res_nrmse)
    assert not capsys.readouterr().out


def test_any_logger_gets_the_figures_and_a_broken_one_costs_nothing(tmp_path):
    class Broken(CSVLogger):
        def log_metrics(self, metrics, step=None):
            if any(key.startswith("eval/") for key in metrics):
                raise OSError("disk quota exceeded")

    callbacks = evaluation_callbacks(Protocol(load_images("samples", A, count=1), **QUICK), folder=tmp_path)
    with pytest.warns(UserWarning, match="Broken did not take the evaluation"):
        fit(callbacks, tmp_path, [Broken(tmp_path, "broken"), CSVLogger(tmp_path, "sound")])
    with (tmp_path / "sound/version_0/metrics.csv").open() as file:
        *_, last = csv.DictReader(file)
    assert float(last["eval/ppm/res_nrmse"]) == Results.load(tmp_path).row("ppm").res_nrmse


def test_a_second_fit_goes_on_with_the_evaluation_that_the_first_left(tmp_path, monkeypatch):
    monkeypatch.setattr("ppm.evaluation.consensus.available_cores", lambda: 1)
    calls = []

    def prior(x):
        calls.append(len(x))
        if len(calls) == 4:  # after the warm-up and the first image's two iterations
            raise TimeoutError
        return 0.9 * x

    protocol = Protocol(load_images("samples", A, count=2), prior, **QUICK)
    with pytest.raises(TimeoutError):
        fit(evaluation_callbacks(protocol, folder=tmp_path), tmp_path)
    fit(evaluation_callbacks(protocol, folder=tmp_path), tmp_path)
    assert calls[4:] == [1, 2, 2]
    assert Results.load(tmp_path).mace_images == 2
    assert not (tmp_path / ".evaluation").exists()


def test_an_operator_in_place_of_the_protocol_is_explained():
    with pytest.raises(InputError, match="from the module"):
        evaluation_callbacks(A)
