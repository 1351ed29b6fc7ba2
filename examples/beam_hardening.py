"""Beam hardening in CT: a nonlinear operator of your own, from its forward function alone.

python examples/beam_hardening.py --output hardening.png
"""

import argparse

import torch
from matplotlib.figure import Figure
from skimage.data import shepp_logan_phantom
from skimage.transform import resize
from torch import Tensor

import ppm
from ppm.batched import nrmse, residual_nrmse
from ppm.operators import FourierParallelBeam, NonlinearOperator
from ppm.reconstruction import TotalVariation, mace

SIGMA, GAMMA = 0.005, 0.05


def hardening_operator(size: int = 64, views: int = 60) -> NonlinearOperator:
    """y = −log Σ sₑ exp(−aₑ P x): each of three energies has its share s of the beam, and its attenuation a."""
    P = FourierParallelBeam((1, size, size), views)
    shares, attenuations = torch.tensor([0.3, 0.4, 0.3]), torch.tensor([3.0, 1.0, 0.4])

    def forward(x: Tensor) -> Tensor:
        return -(shares.to(x).log() - attenuations.to(x) * P(x)[..., None]).logsumexp(-1)

    return NonlinearOperator(forward, P.input_shape, initial_guess=P.initial_guess)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=64)
    parser.add_argument("--steps", type=int, default=600, help="training steps")
    parser.add_argument("--output", default="hardening.png")
    options = parser.parse_args()

    A = hardening_operator(options.size)
    F = ppm.fit(A, sigma=SIGMA, gamma=GAMMA, steps=options.steps)

    truth = torch.from_numpy(resize(shepp_logan_phantom(), A.input_shape[1:])).float()[None, None]
    y = A(truth) + SIGMA * torch.randn(1, *A.output_shape, generator=torch.Generator().manual_seed(0))
    start = A.initial_guess(y)

    solved = F.solve(start, y, tol=1e-3)
    print(f"One network call is {residual_nrmse(F(start, y), solved.value, start).item():.1%} from the exact map.")
    print(f"{solved.iterations.item()} rounds bring the gradient to 0.1%: {solved.converged.item()}.")

    x = mace([F.agent(y, steps=3), TotalVariation(sigma=0.04)], start, iterations=40)
    print(f"NRMSE: {nrmse(start, truth).item():.1%} for backprojection, {nrmse(x, truth).item():.1%} after MACE.")

    figure = Figure(figsize=(9, 3.3), layout="constrained")
    titles = ("Truth", "Filtered backprojection", "MACE")
    for axes, title, image in zip(figure.subplots(1, 3), titles, (truth, start, x), strict=True):
        axes.imshow(image[0, 0].numpy(), cmap="gray", vmin=0, vmax=0.6)
        axes.set(title=title, xticks=[], yticks=[])
    figure.savefig(options.output)


if __name__ == "__main__":
    main()
