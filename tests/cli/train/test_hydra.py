"""Hydra's own features, as its users write them."""

import csv
import json
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

from ppm.cli.run_folder import Run, find_runs
from ppm.cli.train.planning import config_of
from ppm.operators import astra_available
from tests.cli.training import SHORT, SMALL, assert_same_result, ended, ppm_train, started, step_of, stop_halfway

pytestmark = pytest.mark.usefixtures("lab")
LAB = ["--config-dir", "lab"]
UNTRAINED = [*SMALL, "recipe.steps=0"]
TINY = {
    "operator": {"shape": [1, 16, 16]},
    "model": {"widths": [4, 4]},
    "recipe": {"batch": 4, "samples_per_epoch": 10, "validation_samples": 6, "steps": 6},
    "trainer": {"precision": "float32"},
}


def grid(**params):
    return {"mode": "MULTIRUN", "sweeper": {"params": params}}


def values(folder, key):
    return sorted(run.config[key] for run in find_runs(folder))


@pytest.mark.usefixtures("refusing_sbatch")
def test_an_experiments_launcher_and_its_keys_reach_the_job_script(lab, monkeypatch):
    launcher = {"partition": "gpu", "account": "my project; rm", "minutes": 30}
    lab("experiment/big.yaml", defaults=[{"override /launcher": "slurm_a100"}], launcher=launcher)
    for name in ("SLURM_JOB_ID", "SLURM_PTY_PORT", "SBATCH_QOS"):
        monkeypatch.setenv(name, "7")
    said = ppm_train(
        *LAB, "+experiment=big", *SHORT, "hydra.launcher.setup=['module load cuda']", "output=run", status=1
    )
    assert "No such account" in said
    assert step_of(Path("run")) == -1
    script = Path("script").read_text()
    for line in ("--partition=gpu", "--account='my project; rm'", "--time=30", "module load cuda"):
        assert line in script
    assert "SLURM_KILL_BAD_EXIT=1" in script
    assert "SRUN_CPUS_PER_TASK" in script
    assert "SLURM_PTY_PORT" not in Path("environment").read_text()
    assert "SBATCH_QOS=7" in Path("environment").read_text()

    ppm_train(*LAB, "+experiment=big", *SHORT, "launcher=local", "output=here")
    assert Run.open("here").finished


def test_an_experiments_grid_runs_and_one_of_its_runs_resumes_with_it(lab):
    experiment = {"defaults": [{"override /operator": "sr"}], "sigma": 0.5, "output": "grid", **TINY}
    lab("experiment/a.yaml", **experiment, hydra=grid(sigma="0.01,0.02"))
    command = [*LAB, "+experiment=a", "eval=none", "seed=3"]
    ppm_train(*command)
    ppm_train(*command, "output=whole")
    assert values("grid", "sigma") == [0.01, 0.02]
    run = find_runs("grid")[1].path
    stop_halfway(run)
    assert "resuming at step 3 " in ppm_train(*LAB, "+experiment=a", f"resume={run}")
    assert_same_result(run, Path("whole", run.name))
    assert Run.open(run).config == Run.open(Path("whole", run.name)).config

    lab("experiment/a.yaml", **experiment | {"recipe": TINY["recipe"] | {"steps": 8}})
    ppm_train(*LAB, "experiment=a", f"resume={run}")
    assert step_of(run) == 8
    lab("experiment/a.yaml", **experiment, gamma=0.1)
    assert "gamma is 0.05 there, not 0.1" in ppm_train(*LAB, "+experiment=a", f"resume={run}", status=1)


def test_several_runs_resume_in_one_command():
    ppm_train("-m", *SHORT, "operator=deblur,sr", "output=grid")
    runs = [run.path for run in find_runs("grid")]
    ppm_train("-m", f"resume={runs[0]},{runs[1]}", "recipe.steps=7")
    assert list(map(step_of, runs)) == [7, 7]
    assert [path.name for path in Path().iterdir() if path.name != "outputs"] == ["grid"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("-m sweep=sigma,gamma", "grid or sweeper of its own"),
        ("-m +experiment=a,b", "grid or sweeper of its own"),
        ("-m launcher=slurm_a100 launcher.minutes=10,20", "differ in their launcher"),
        ("-m sigma=0.1,0.2 +sigam=1", "Did you mean 'sigma'?"),
        ("-m sigma=interval(0.1,0.2)", "INTERVAL"),
        ("+launcher.partition=gpu", "no effect"),
        ("launcher=slurm_a100 +launcher.qos=long", "hydra.launcher"),
        ("logger.name=mine", "logger.run_name"),
        ("logger=wandb +logger.tagz=a", "no key 'logger.tagz'"),
        ("+trainer.max_epochs=3", "no key 'trainer.max_epochs'"),
        ("metric=eval/ppm/psnrr", "no metric"),
        ("hydra/sweeper=optuna", "does not measure"),
        ("--experimental-rerun x.pickle", "unpickles"),
        ("operator=null", "must be a string"),
        ("--cfg job --info", "Only one of"),
    ],
)
def test_what_would_be_ignored_is_refused_and_leaves_nothing(lab, arguments, message):
    lab("experiment/a.yaml", hydra=grid(sigma="0.01,0.02"))
    lab("experiment/b.yaml", hydra=grid(gamma="0.1,0.2"))
    assert message in ppm_train(*LAB, *SHORT, *arguments.split(), "output=deep/out", status=1)
    assert [path.name for path in Path().iterdir()] == ["lab"]


def test_experiments_without_grids_sweep_and_may_hold_keys_that_they_refer_to(lab):
    lab("experiment/a.yaml", noise=0.02, sigma="${noise}", name="${hydra:runtime.choices.experiment}")
    lab("experiment/b.yaml", sigma=0.03)
    ppm_train(*LAB, "-m", "+experiment=a,b", *UNTRAINED, "output=grid")
    assert [(run.config["name"], run.config["sigma"]) for run in find_runs("grid")] == [("a", 0.02), ("deblur", 0.03)]


def test_a_glob_is_expanded():
    ppm_train("-m", "model=glob(d*,exclude=drunet)", SHORT[0], "recipe.steps=0", "eval=none", "output=grid")
    assert [run.config["model"]["name"] for run in find_runs("grid")] == ["dense", "drunet_small"]


def test_a_runs_own_config_repeats_it_and_takes_other_choices(capsys):
    ppm_train(*SHORT, "operator=sr", "output=run")
    again = ["--config-path", "run/.hydra", "--config-name", "config"]
    ppm_train(*again, "output=again")
    assert_same_result(Path("again"), Path("run"))
    assert Run.open("again").config == Run.open("run").config
    capsys.readouterr()
    ppm_train(*again, "prior=tv", "sigma=0.1", "--cfg", "job")
    shown = yaml.safe_load(capsys.readouterr().out)
    assert (shown["sigma"], shown["operator"]["factor"], "stride" in shown["prior"]) == (0.1, 4, False)

    path = Path("run/.hydra/config.yaml")
    path.write_text(path.read_text().replace("ppm.operators.gaussian_kernel", "os.mkdir"))
    assert "trust=true" in ppm_train(*again, "output=third", status=1)


@pytest.mark.parametrize("defaults", [{}, {"defaults": ["train", "_self_"]}])
@pytest.mark.parametrize("flag", ["--config-path", "--config-dir"])
def test_a_primary_config_of_ones_own_runs_and_resumes(lab, flag, defaults):
    lab("mine.yaml", **defaults, **TINY, sigma=0.02)
    ppm_train(flag, "lab", "--config-name", "mine", "eval=none", "seed=1", "output=run")
    assert (Run.open("run").config["sigma"], step_of(Path("run"))) == (0.02, 6)
    ppm_train(flag, "lab", "--config-name", "mine", "resume=run", "recipe.steps=7")
    assert step_of(Path("run")) == 7


def test_optuna_takes_as_many_trials_as_it_is_told():
    optuna = ["hydra/sweeper=optuna", "hydra.sweeper.n_trials=2", "hydra.sweeper.sampler.seed=0", "metric=val/loss"]
    ppm_train(*UNTRAINED, "sweep=sigma_gamma", *optuna, "output=search")
    losses = [float(next(csv.DictReader((run.path / "metrics.csv").open()))["val/loss"]) for run in find_runs("search")]
    assert len(losses) == 2
    assert yaml.safe_load(Path("search/optimization_results.yaml").read_text())["best_value"] == min(losses)


def test_the_shipped_search_minimises_the_mace_error_and_finds_its_trials_again():
    evaluation = ["operator.shape=[1,32,32]", "eval=samples", "eval.images=1", "eval.methods=[ppm]", "prior=tv"]
    command = [*UNTRAINED, *evaluation, "eval.mace_methods=[ppm]", "sweep=optuna", "hydra.sweeper.n_trials=2"]
    ppm_train(*command, "output=search")
    errors = {}
    for run in find_runs("search"):
        (row,) = [row for row in json.loads((run.path / "results.json").read_text())["rows"] if row["method"] == "ppm"]
        errors[row["mace_nrmse_gt"]] = {key: run.config[key] for key in ("sigma", "gamma")}
    best = yaml.safe_load(Path("search/optimization_results.yaml").read_text())
    assert (len(errors), best["best_value"], best["best_params"]) == (2, min(errors), errors[min(errors)])
    assert ppm_train(*command, "output=search").count("already finished") == 2


@pytest.mark.filterwarnings("ignore::sqlalchemy.exc.SADeprecationWarning")  # Optuna 2's own calls
def test_a_stored_search_goes_on_with_new_trials_and_with_the_one_that_was_killed():
    import optuna

    storage = "sqlite:///search/trials.db"
    command = [*UNTRAINED, "sweep=optuna", "metric=val/loss", f"hydra.sweeper.storage={storage}"]
    assert "All 2 trials are random" in ppm_train(*command, "hydra.sweeper.n_trials=2", "output=search")
    (summary,) = optuna.get_all_study_summaries(storage)
    killed = optuna.load_study(study_name=summary.study_name, storage=storage).ask()
    for name, value in (("sigma", 0.003), ("gamma", 0.1)):
        killed.suggest_float(name, value, value, log=True)
    for _ in range(2):
        assert "random" not in ppm_train(*command, "hydra.sweeper.n_trials=5", "output=search")
        assert len(find_runs("search")) == 5
    assert (0.003, 0.1) in [(run.config["sigma"], run.config["gamma"]) for run in find_runs("search")]
    assert "cannot be opened" in ppm_train(*command, "hydra.sweeper.storage=trials.db", status=1)


def test_a_search_goes_on_after_a_failed_trial():
    search = [
        "hydra/sweeper=optuna",
        "hydra.sweeper.sampler.seed=0",
        "hydra.sweeper.n_trials=4",
        "hydra.sweeper.n_jobs=1",
        "metric=val/loss",
    ]
    said = ppm_train(
        *UNTRAINED, *search, "hydra.sweeper.max_failure_rate=1", "sigma=-1,0.01", "output=search", status=1
    )
    assert "1 of 2 jobs" in said
    assert yaml.safe_load(Path("search/optimization_results.yaml").read_text())["best_params"] == {"sigma": 0.01}


def test_joblib_runs_the_jobs_and_nothing_is_said_of_a_queue():
    said = ppm_train("-m", *SHORT, "sigma=-1,0.01", "hydra/launcher=joblib", "hydra.launcher.n_jobs=1", status=1)
    assert "1 of 2 jobs" in said
    assert "Joblib" in said
    assert "submit" not in said.lower()
    assert "command ends" not in said


def test_a_submitted_job_without_its_gpu_fails_aloud_even_once_its_files_are_gone(lab):
    lab("experiment/a.yaml", defaults=[{"override /hydra/launcher": "submitit_local"}], **TINY)
    hidden = ["hydra.launcher.gpus_per_node=1", "+hydra.job.env_set.CUDA_VISIBLE_DEVICES=''"]
    with started(*LAB, "+experiment=a", "eval=none", *hidden, "output=run") as process:
        assert "Submitted" in process.stdout.readline()
        Path("lab/experiment/a.yaml").unlink()
        assert "A GPU was asked for" in ended(process, status=1)
    assert (Run.open("run").state, step_of(Path("run"))) == ("failed", -1)
    logs = "".join(path.read_text() for path in Path("run").glob(".submitit/*/*_log.*"))
    assert "triggered an exception" in logs
    assert "completed successfully" not in logs


@pytest.mark.parametrize(
    "mistake", ["sigma=0", "sigam=1", "-m sigma=0,0.0 +recipe.stesp=1", "launcher=slurm_a100 seed=x"]
)
def test_a_mistake_is_reported_before_torch_is_imported(mistake):
    program = "import sys; sys.modules['torch'] = None; from ppm.cli.main import main; main()"
    result = subprocess.run([sys.executable, "-c", program, "train", *mistake.split()], capture_output=True, text=True)
    assert result.stderr.startswith("ppm train: "), result.stderr


def test_a_value_error_of_our_own_keeps_its_traceback(monkeypatch):
    monkeypatch.setattr("ppm.training.problem.draw", lambda *arguments: int("a bug"))
    with pytest.raises(ValueError, match="a bug"):
        ppm_train(*SHORT)


@pytest.mark.parametrize(("operator", "images"), [("deblur", "div2k"), ("sr", "div2k"), ("xct", "lodopab")])
def test_the_shipped_experiments_are_the_published_ones(operator, images):
    assert config_of(f"+experiment=published_{operator}") == config_of(
        f"operator={operator}", "recipe=paper", f"eval={images}"
    )


@pytest.mark.skipif(not astra_available(), reason="needs ASTRA")
@pytest.mark.usefixtures("refusing_sbatch")
def test_a_projector_that_needs_a_gpu_is_submitted_from_a_login_node_without_one():
    ct = ["operator=xct", "operator.shape=[1,32,32]", "operator.backend=astra_cuda", "prior=tv"]
    with pytest.warns(UserWarning, match="not the transpose"):
        assert "No such account" in ppm_train(*ct, "launcher=slurm_a100", "output=run", status=1)
