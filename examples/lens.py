"""A lens that is sharp in the middle and blurs towards the corners. No formula inverts it, so the map is trained.

python examples/lens.py --output lens.png
"""

import argparse

import torch
from matplotlib.figure import Figure
from skimage.data import camera
from skimage.transform import resize

import ppm
from ppm.batched import nrmse, residual_nrmse
from ppm.operators import Blur, FunctionOperator, gaussian_kernel

SIGMA, GAMMA = 0.003, 0.05


def lens_operator(size: int = 128) -> FunctionOperator:
    """A mixture of a narrow and a wide blur, whose shares follow the distance from the middle."""
    narrow, wide = (Blur(gaussian_kernel(11, std), (1, size, size)) for std in (0.7, 2.0))
    place = torch.linspace(-1, 1, size)
    share = (place[:, None] ** 2 + place**2).clamp_max(1)

    def forward(x: torch.Tensor) -> torch.Tensor:
        return torch.lerp(narrow(x), wide(x), share.to(x))

    return FunctionOperator(forward, shape=(1, size, size))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=128)
    parser.add_argument("--steps", type=int, help="training steps")
    parser.add_argument("--output", default="lens.png")
    options = parser.parse_args()

    A = lens_operator(options.size)
    F = ppm.fit(A, sigma=SIGMA, gamma=GAMMA, model="bank", steps=options.steps)

    truth = torch.from_numpy(resize(camera()[50:306, 130:386], A.input_shape[1:])).float()[None, None]
    y = A(truth) + SIGMA * torch.randn(1, *A.output_shape, generator=torch.Generator().manual_seed(1))

    certified = F.solve(y, y, tol=1e-3)
    print(f"One network call is {residual_nrmse(F(y, y), certified.value, y).item():.1%} from the exact map.")
    print(f"{certified.iterations.item()} steps certify it to {certified.error_bound.item():.2%}.")

    x = ppm.reconstruct(A, y, map=F, sigma=SIGMA).value
    print(f"NRMSE: {nrmse(y, truth).item():.1%} for y, {nrmse(x, truth).item():.1%} after MACE.")

    figure = Figure(figsize=(9, 3.3), layout="constrained")
    for axes, title, image in zip(figure.subplots(1, 3), ("Truth", "y", "MACE"), (truth, y, x), strict=True):
        axes.imshow(image[0, 0].numpy(), cmap="gray", vmin=0, vmax=1)
        axes.set(title=title, xticks=[], yticks=[])
    figure.savefig(options.output)


if __name__ == "__main__":
    main()
