"""Inpainting: an operator of your own from its forward function alone. Autograd supplies the transpose.

python examples/inpainting.py --output inpainting.png
"""

import argparse

import torch
from matplotlib.figure import Figure
from skimage.data import astronaut
from skimage.transform import resize

import ppm
from ppm.batched import nrmse, residual_nrmse
from ppm.operators import FunctionOperator
from ppm.reconstruction import TotalVariation, mace

SIGMA, GAMMA = 0.01, 0.05


def inpainting_operator(size: int = 256, missing: float = 0.5) -> FunctionOperator:
    """Lose a random share of the pixels, the same ones in each colour."""
    mask = torch.rand(size, size, generator=torch.Generator().manual_seed(0)) >= missing
    return FunctionOperator(lambda x: x * mask.to(x.device), shape=(3, size, size))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=256)
    parser.add_argument("--steps", type=int, help="training steps")
    parser.add_argument("--output", default="inpainting.png")
    options = parser.parse_args()

    A = inpainting_operator(options.size)
    F = ppm.fit(A, sigma=SIGMA, gamma=GAMMA, steps=options.steps)

    truth = torch.from_numpy(resize(astronaut()[:256, 96:352], A.input_shape[1:])).float().movedim(-1, 0)[None]
    y = A(truth) + SIGMA * torch.randn(1, *A.output_shape, generator=torch.Generator().manual_seed(1))
    start = A.adjoint(y)

    grey = torch.full_like(start, 0.5)
    certified = F.solve(grey, y, tol=1e-3)
    print(f"One network call is {residual_nrmse(F(grey, y), certified.value, grey).item():.1%} from the exact map.")
    print(f"{certified.iterations.item()} steps certify it to {certified.error_bound.item():.2%}.")

    x = mace([F.agent(y, steps=1), TotalVariation(sigma=0.1)], grey, iterations=60)
    print(f"NRMSE: {nrmse(start, truth).item():.1%} for Aᵀy, {nrmse(x, truth).item():.1%} after MACE.")

    figure = Figure(figsize=(9, 3.3), layout="constrained")
    for axes, title, image in zip(figure.subplots(1, 3), ("Truth", "Aᵀy", "MACE"), (truth, start, x), strict=True):
        axes.imshow(image[0].movedim(0, -1).clamp(0, 1).numpy())
        axes.set(title=title, xticks=[], yticks=[])
    figure.savefig(options.output)


if __name__ == "__main__":
    main()
