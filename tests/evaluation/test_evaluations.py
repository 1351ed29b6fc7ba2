import dataclasses
import itertools

import numpy as np
import pytest
import torch
from skimage.metrics import normalized_root_mse, peak_signal_noise_ratio, structural_similarity

from ppm.errors import InputError
from ppm.evaluation import ImageSet, Protocol, evaluate, load_images, timing, write_report
from ppm.evaluation.consensus import evaluate_mace
from ppm.operators import Blur, FunctionOperator, MatrixOperator, gaussian_kernel
from ppm.prox import GradientDescent
from ppm.reconstruction import BM3D, TotalVariation, mace
from tests.evaluation.small import untrained_map


def dense_agent(F, y):
    A = F.operator
    pixels = int(np.prod(A.input_shape))
    M = A(torch.eye(pixels, dtype=torch.float64).view(pixels, *A.input_shape)).flatten(1).T
    lam = (F.sigma / F.gamma) ** 2
    factor = torch.linalg.cholesky(M.T @ M + lam * torch.eye(pixels))
    z = M.T @ y.double().flatten()
    return lambda v: torch.cholesky_solve((z + lam * v.flatten())[:, None], factor).view_as(v).to(v)


def test_the_table_agrees_with_dense_solves_and_separate_mace_runs(findings):
    F, protocol, A = findings.F, findings.protocol, findings.F.operator
    gd = GradientDescent(A, sigma=F.sigma, gamma=F.gamma, max_iter=8)
    expected = {"ppm": [], "gd": [], "ppm_warm": []}
    for index in range(3):
        truth, y, v = protocol.problem(F, index)
        exact = dense_agent(F, y)
        reference = mace([exact, protocol.prior], v, 4)
        agents = {"ppm": F.agent(y), "gd": lambda v, y=y: gd.solve(v, y).value, "ppm_warm": F.agent(y, steps=1)}
        for method, agent in agents.items():
            x = mace([agent, protocol.prior], v, 4)
            one_call = (agent(v) - exact(v)).norm() / (exact(v) - v).norm()
            from_truth = A.visible(x - truth).norm() / A.visible(truth).norm()
            expected[method].append([one_call, (x - reference).norm() / reference.norm(), from_truth])

    for method, values in expected.items():
        row = findings.results().row(method)
        one_call, from_reference, from_truth = np.mean(values, axis=0)
        assert row.res_nrmse == (None if method == "ppm_warm" else pytest.approx(one_call, rel=1e-3))
        assert row.mace_nrmse_ref == pytest.approx(from_reference, rel=1e-2)
        assert row.mace_nrmse_gt == pytest.approx(from_truth, rel=1e-4)
    assert findings.results().row("ppm_refined").res_nrmse <= protocol.refine_tol


def test_the_reference_is_the_closed_form_where_there_is_one(findings):
    assert [row.method for row in findings.results().rows] == [
        "cg",
        "gd",
        "ppm",
        "ppm_refined",
        "ppm_warm",
        "cg_warm",
        "start",
    ]
    assert findings.results().row("cg").res_nrmse is None

    A = Blur(gaussian_kernel(5, 1.0), (1, 16, 16))
    protocol = Protocol(
        load_images("samples", A, count=2),
        BM3D(0.05),
        methods=["cg"],
        mace_methods=[],
        mace_images=1,
        mace_iterations=2,
    )
    results = evaluate(untrained_map(A), protocol).results()
    analytic, cg, learned, _ = results.rows
    assert (analytic.method, analytic.res_nrmse, results.mace_images) == ("analytic", None, 1)
    assert cg.res_nrmse < 1e-3
    assert cg.mace_s is None
    assert learned.mace_nrmse_gt == pytest.approx(analytic.mace_nrmse_gt, abs=1e-3)


def test_measurements_depend_on_the_seed_and_the_image_alone(findings):
    F, protocol = findings.F, findings.protocol
    state = torch.get_rng_state()
    noises = []
    for seed, index in [(0, 0), (0, 0), (0, 1), (1, 0)]:
        truth, y, _ = dataclasses.replace(protocol, seed=seed).problem(F, index)
        noises.append((y - F.operator(truth)).flatten())
    correlation = torch.corrcoef(torch.stack(noises))[0]
    assert torch.equal(noises[0], noises[1])
    assert correlation[2:].abs().max() < 0.15
    assert noises[0].std() == pytest.approx(F.sigma, rel=0.1)
    assert torch.equal(state, torch.get_rng_state())


def test_the_measurements_noise_can_differ_from_the_maps(findings):
    F, louder = findings.F, dataclasses.replace(findings.protocol, sigma=0.03)
    (truth, y, _), (_, louder_y, _) = findings.protocol.problem(F, 0), louder.problem(F, 0)
    torch.testing.assert_close(louder_y - F.operator(truth), 3 * (y - F.operator(truth)))
    assert dataclasses.replace(findings, protocol=louder).results().settings["sigma"] == 0.03
    assert "sigma" not in findings.results().settings


def test_measurements_and_references_are_made_without_tf32_and_the_learned_map_with_it():
    class Watched(Blur):
        def closed_form(self, r, lam):
            seen.add(("reference", torch.backends.cudnn.allow_tf32))
            return super().closed_form(r, lam)

        def initial_guess(self, y):
            seen.add(("measurement", torch.backends.cudnn.allow_tf32))
            return super().initial_guess(y)

    seen, F = set(), untrained_map(Watched(gaussian_kernel(3, 1.0), (1, 8, 8)))
    F.network.register_forward_hook(lambda *_: seen.add(("learned", torch.backends.cudnn.allow_tf32)))
    images = load_images("samples", F.operator, count=1)
    evaluate(F, Protocol(images, lambda x: x, methods=[], mace_methods=[], mace_iterations=1))
    assert seen == {("reference", False), ("measurement", False), ("learned", True)}


def test_every_method_pays_its_own_data_steps_and_an_equal_share_of_the_prior(findings, monkeypatch):
    # A clock that ticks once when read makes each timed call last one second.
    ticks = itertools.count()
    monkeypatch.setattr(timing, "_clock", lambda device: next(ticks))
    batches = []

    def prior(W):
        batches.append(len(W))
        return W

    protocol = dataclasses.replace(findings.protocol, prior=prior, mace_images=1, mace_methods=["gd", "cg_warm"])
    curves = evaluate_mace(findings.F, protocol).curves
    assert batches == [1, 4, 4, 4, 4]
    for curve in curves.values():
        assert curve.data_seconds.tolist() == [1, 2, 3, 4, 5]
        assert (curve.seconds - curve.data_seconds).tolist() == [0, 0.25, 0.5, 0.75, 1]


def test_psnr_and_ssim_of_the_result_and_the_start_agree_with_scikit_image(findings):
    visible = findings.F.operator.visible
    for method, key in [("ppm", "learned"), ("start", "start")]:
        pairs = [(visible(e.truth), visible(getattr(e, key))) for e in findings.mace.examples]
        options = {"channel_axis": 0, "gaussian_weights": True, "use_sample_covariance": False, "data_range": 1}
        row = findings.results().row(method)
        assert row.mace_nrmse_gt == pytest.approx(np.mean([normalized_root_mse(*pair) for pair in pairs]), rel=1e-4)
        psnr = np.mean([peak_signal_noise_ratio(*pair, data_range=1) for pair in pairs])
        assert row.mace_psnr == pytest.approx(psnr, abs=1e-3)
        assert row.mace_ssim == pytest.approx(np.mean([structural_similarity(*p, **options) for p in pairs]), abs=1e-3)


@pytest.mark.filterwarnings("ignore:Blank or constant")
def test_a_black_image_is_left_out_of_the_errors_against_the_truth_and_the_results_say_so(findings):
    first = findings.protocol.images.images[0]
    pictures = {"fine": first, "black": 0 * first, "grey": 0 * first + 0.5}
    errors, notes = [], []
    for names in (["fine"], ["fine", "black"], ["black"], ["grey"]):
        test_set = ImageSet("flat", names, [pictures[name] for name in names])
        protocol = dataclasses.replace(findings.protocol, images=test_set, methods=[], mace_methods=[])
        results = evaluate(findings.F, protocol).results()
        errors.append([getattr(results.row("ppm"), key) for key in ("mace_nrmse_gt", "mace_psnr", "mace_ssim")])
        notes.append(results.notes)
    assert errors[1:3] == [pytest.approx(errors[0]), [None] * 3]
    assert notes[0] == []
    assert notes[1][-1] == "Blank, and so left out of the errors against the truth: black."
    assert notes[3] == ["Blank or constant, and still in the test set: grey."]


def test_a_batch_that_does_not_fit_in_memory_is_made_smaller(findings):
    def with_room_for(most):
        def prior(W):
            if len(W) > most:
                raise torch.OutOfMemoryError
            return findings.protocol.prior(W)

        return dataclasses.replace(findings.protocol, prior=prior, mace_methods=["gd"])

    curve = evaluate_mace(findings.F, with_room_for(1)).curves["ppm"]
    np.testing.assert_allclose(curve.nrmse, findings.mace.curves["ppm"].nrmse, rtol=1e-5)
    with pytest.raises(InputError, match="accelerator=cpu"):
        evaluate_mace(findings.F, with_room_for(0))


@pytest.mark.parametrize(
    "build",
    [
        lambda: FunctionOperator(lambda x: x.flip(1) + x.roll(1, 2), shape=(2, 3, 8, 8)),
        pytest.param(
            lambda: MatrixOperator(torch.eye(64)[::3], shape=(1, 8, 8)),
            # MACE's first correction is then only rounding, of which no share can be certified.
            marks=pytest.mark.filterwarnings("ignore::ppm.prox.ConvergenceWarning"),
        ),
    ],
    ids=["volume with two channels", "flat measurements that the first guess fits"],
)
def test_operators_of_any_shape_are_evaluated_and_drawn(build, tmp_path):
    A = build()
    protocol = Protocol(load_images("samples", A, count=1), TotalVariation(0.05), mace_iterations=2)
    findings = evaluate(untrained_map(A), protocol)
    assert findings.results().row("ppm_refined").res_nrmse <= 0.01
    assert len(write_report(findings, tmp_path)) == 3


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("methods", ["gdd"]),
        ("mace_methods", "cg"),
        ("mace_images", -1),
        ("mace_rho", 2),
        ("refine_tol", 0),
        ("seed", "a"),
    ],
)
def test_bad_settings_are_named(findings, key, value):
    with pytest.raises(ValueError, match=key):
        dataclasses.replace(findings.protocol, **{key: value})
