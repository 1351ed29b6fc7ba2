"""Multi-coil MRI: an operator of your own, whose real and imaginary parts are two coupled channels.

python examples/multicoil_mri.py --output mri.png
"""

import argparse
import math

import torch
from matplotlib.figure import Figure
from skimage.data import shepp_logan_phantom
from skimage.transform import resize
from torch import Tensor

import ppm
from ppm.batched import nrmse, residual_nrmse
from ppm.operators import FunctionOperator
from ppm.reconstruction import TotalVariation, mace

SIGMA, GAMMA = 0.01, 0.05


def to_complex(x: Tensor) -> Tensor:
    return torch.complex(x[:, 0], x[:, 1])


def to_channels(z: Tensor) -> Tensor:
    return torch.stack([z.real, z.imag], dim=1)


def pixel_positions(size: int) -> Tensor:
    """Each pixel as a point of the complex plane, within ±1."""
    axis = torch.linspace(-1, 1, size)
    return axis + 1j * axis[:, None]


def mri_operator(size: int = 128, coils: int = 6, acceleration: int = 4) -> FunctionOperator:
    """y = M F S x: coil sensitivities, the Fourier transform, and the central and some random lines of k-space."""
    places = 1.8 * torch.exp(2j * math.pi * torch.arange(coils) / coils).view(-1, 1, 1)
    sensitivities = 1 / (pixel_positions(size) - places)
    sensitivities /= torch.linalg.vector_norm(sensitivities, dim=0)
    frequencies = torch.fft.fftfreq(size, 1 / size)
    chance = torch.rand(size, generator=torch.Generator().manual_seed(0))
    mask = (chance < 1 / acceleration) | (frequencies.abs() <= size // 16)

    def forward(x: Tensor) -> Tensor:
        coil_images = sensitivities.to(x.device) * to_complex(x)[:, None]
        return to_channels(mask.to(x.device) * torch.fft.fft2(coil_images, norm="ortho"))

    def adjoint(y: Tensor) -> Tensor:
        coil_images = torch.fft.ifft2(mask.to(y.device) * to_complex(y), norm="ortho")
        return to_channels((sensitivities.to(y.device).conj() * coil_images).sum(1))

    return FunctionOperator(forward, adjoint, shape=(2, size, size))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=128)
    parser.add_argument("--steps", type=int, help="training steps")
    parser.add_argument("--output", default="mri.png")
    options = parser.parse_args()

    A = mri_operator(options.size)
    F = ppm.fit(A, sigma=SIGMA, gamma=GAMMA, steps=options.steps)

    magnitude = torch.from_numpy(resize(shepp_logan_phantom(), A.input_shape[1:])).float()
    truth = to_channels((magnitude * torch.exp(1j * pixel_positions(options.size).real))[None])
    y = A(truth) + SIGMA * torch.randn(1, *A.output_shape, generator=torch.Generator().manual_seed(0))
    start = A.adjoint(y)

    certified = F.solve(start, y, tol=1e-3)
    print(f"One network call is {residual_nrmse(F(start, y), certified.value, start).item():.1%} from the exact map.")
    print(f"{certified.iterations.item()} steps certify it to {certified.error_bound.item():.2%}.")

    x = mace([F.agent(y, steps=1), TotalVariation(sigma=0.04)], start, iterations=60)
    print(f"NRMSE: {nrmse(start, truth).item():.1%} for Aᵀy, {nrmse(x, truth).item():.1%} after MACE.")

    figure = Figure(figsize=(9, 3.3), layout="constrained")
    for axes, title, image in zip(figure.subplots(1, 3), ("Truth", "Aᵀy", "MACE"), (truth, start, x), strict=True):
        axes.imshow(to_complex(image)[0].abs().numpy(), cmap="gray", vmin=0, vmax=1)
        axes.set(title=title, xticks=[], yticks=[])
    figure.savefig(options.output)


if __name__ == "__main__":
    main()
