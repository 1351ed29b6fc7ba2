import signal

from ppm.training.losses import log_error
from tests.cli.training import assert_same_result, ppm_train, step_of

RUN = ["model=bank", "operator=deblur", "operator.shape=[1,16,16]", "++operator.boundary=valid", "eval=none"]
SHORT = ["sigma=[0.02,0.04]", "recipe.steps=8", "recipe.pool=8"]


def test_a_bank_resumes_exactly_though_its_pool_is_solved_again(tmp_path, monkeypatch):
    steps = []

    def counted(network, *arguments):
        if network.training:
            steps.append(1)
            if len(steps) == 3:
                signal.raise_signal(signal.SIGTERM)
        return log_error(network, *arguments)

    with monkeypatch.context() as patch:
        patch.setattr("ppm.training.module.log_error", counted)
        ppm_train(*RUN, *SHORT, f"output={tmp_path / 'broken'}", status=128 + signal.SIGTERM)
    assert step_of(tmp_path / "broken") == 3
    ppm_train(f"resume={tmp_path / 'broken'}")
    ppm_train(*RUN, *SHORT, f"output={tmp_path / 'whole'}")
    assert_same_result(tmp_path / "broken", tmp_path / "whole")
