import copy

import pytest
import torch
from skimage import data

import ppm
from ppm.operators import Blur, gaussian_kernel
from tests.gpu.stand_in import stand_in_device

dinv = pytest.importorskip("deepinv")
from ppm.integrations.deepinv import LearnedL2, as_operator, as_physics  # noqa: E402

SIGMA, GAMMA, SHAPE = 0.01, 0.05, (1, 24, 24)
ITERATIONS = 12
SCHEDULE = (GAMMA**2 * torch.logspace(0.7, -0.7, ITERATIONS)).tolist()


def measure(physics):
    truth = torch.from_numpy(data.camera()[100:292:8, 150:342:8])[None, None] / 255
    clean = physics.A(torch.cat([truth, truth.mT]))
    return clean + SIGMA * torch.randn(clean.shape, generator=torch.Generator().manual_seed(0))


@pytest.fixture(scope="module", params=["their tomography", "our blur"])
def problem(request):
    if request.param == "our blur":
        A = Blur(gaussian_kernel(5, 1.0), SHAPE, boundary="valid")
        physics = as_physics(A)
    else:
        with torch.random.fork_rng():
            torch.manual_seed(0)
            physics = dinv.physics.Tomography(angles=12, img_width=SHAPE[-1], normalize=True)
        A = as_operator(physics, SHAPE)
    return ppm.fit(A, sigma=SIGMA, gamma=GAMMA, steps=5), physics, measure(physics)


@pytest.fixture(scope="module")
def blur():
    A = Blur(gaussian_kernel(5, 1.0), SHAPE, boundary="valid")
    physics = as_physics(A)
    return ppm.fit(A, sigma=SIGMA, gamma=GAMMA, steps=0), physics, measure(physics)


@pytest.mark.parametrize("solver", ["ADMM", "HQS"])
@pytest.mark.parametrize("stepsize", [GAMMA**2, SCHEDULE], ids=["fixed", "changing"])
def test_solvers_end_where_they_do_with_their_own_data_step(problem, solver, stepsize):
    F, physics, y = problem
    x0 = physics.A_adjoint(y)

    def solve(fidelity):
        prior = dinv.optim.TVPrior(n_it_max=10)
        model = getattr(dinv.optim, solver)(
            data_fidelity=fidelity, prior=prior, stepsize=stepsize, lambda_reg=10.0, max_iter=ITERATIONS
        )
        return model(y, physics, init=(x0, torch.zeros_like(x0)))

    ours, theirs = solve(LearnedL2(F)), solve(dinv.optim.L2(sigma=SIGMA))
    assert (ours - theirs).norm() < 0.01 * theirs.norm()
    assert (x0 - theirs).norm() > 0.03 * theirs.norm()


def test_each_image_may_have_its_own_step_size_and_sigma_may_be_deepinvs(blur):
    F, physics, y = blur
    v, steps = physics.A_adjoint(y), torch.tensor([3.0, 40.0])
    ours = LearnedL2(F, sigma=1.0, tol=1e-3).prox(v, y, physics, gamma=steps.view(2, 1, 1, 1))
    theirs = torch.cat([physics.prox_l2(v[k : k + 1], y[k : k + 1], steps[k], tol=1e-7, max_iter=200) for k in (0, 1)])
    assert (ours - theirs).norm() < 1e-3 * (theirs - v).norm()
    torch.testing.assert_close(LearnedL2(F)(v, y, physics), dinv.optim.L2(sigma=SIGMA)(v, y, physics))


def test_without_a_tolerance_the_trained_step_is_one_network_call(blur):
    F, physics, y = blur
    v = physics.A_adjoint(y)
    assert torch.equal(copy.deepcopy(LearnedL2(F, tol=None)).prox(v, y, physics, gamma=GAMMA**2), F(v, y))


def test_gradients_reach_the_image_the_measurement_and_the_step_size(blur):
    F, physics, y = blur
    inputs = [t.double().requires_grad_() for t in (physics.A_adjoint(y), y, torch.tensor(0.004))]
    fidelity = LearnedL2(F, tol=1e-9)
    assert torch.autograd.gradcheck(lambda v, y, t: fidelity.prox(v, y, gamma=t), inputs, fast_mode=True, atol=1e-4)


def test_another_physics_is_refused(blur):
    F, physics, y = blur
    for boundary, message in [("valid", "differ by"), ("circular", "shape")]:
        other = as_physics(Blur(gaussian_kernel(5, 1.5), SHAPE, boundary=boundary))
        with pytest.raises(ValueError, match=message):
            LearnedL2(F).prox(physics.A_adjoint(y), y, other)
    with pytest.raises(ValueError, match="LinearPhysics"):
        as_operator(dinv.physics.Physics(A=torch.square), SHAPE)


@pytest.mark.parametrize("change", ["by a call", "in place", "in a closure"])
def test_a_physics_that_changes_after_the_fit_is_refused(change):
    kernel, x = gaussian_kernel(5, 1.0)[None, None], torch.rand(1, *SHAPE)
    physics = dinv.physics.Blur(kernel, padding="circular")
    if change == "in a closure":
        mask = torch.rand(SHAPE)
        physics = dinv.physics.LinearPhysics(A=lambda x, **_: mask * x, A_adjoint=lambda y, **_: mask * y)
    F, y = ppm.fit(as_operator(physics, SHAPE), sigma=SIGMA, gamma=GAMMA, steps=0), physics(x / 2)
    fidelity = LearnedL2(F, tol=None)
    before = fidelity.prox(x, y, physics, gamma=GAMMA**2)
    if change == "by a call":
        physics(x, filter=gaussian_kernel(5, 2.0)[None, None])
    elif change == "in place":
        physics.filter.mul_(2)
    else:
        y = mask.mul_(2) * x
    with pytest.raises(ValueError, match=r"differ by|has changed"):
        fidelity.prox(x, y, physics, gamma=GAMMA**2)
    assert change == "in a closure" or torch.equal(F(x, y), before)


@pytest.mark.parametrize("shape", [(1, 3, 1, 1), (3, 1, 1), (1, 1, 1, 3)])
def test_step_sizes_along_another_axis_are_not_taken_for_those_of_the_images(shape):
    A, v = Blur(gaussian_kernel(3, 1.0), (3, 3, 3)), torch.rand(3, 3, 3, 3)
    fidelity = LearnedL2(ppm.prox.Analytic(A, sigma=SIGMA, gamma=GAMMA))
    with pytest.raises(ValueError, match="each channel or pixel"):
        fidelity.prox(v, v, gamma=torch.tensor([1e-3, 2e-3, 3e-3]).view(shape))
    torch.testing.assert_close(fidelity.prox(v, v, gamma=torch.full(shape, 1e-3)), fidelity.prox(v, v, gamma=1e-3))


def test_the_operator_is_where_its_physics_is():
    with stand_in_device() as device:
        physics = dinv.physics.Inpainting(SHAPE, mask=0.5).to(device)
        assert as_operator(physics, SHAPE).device == device
