"""Cone-beam CT of a volume from few views, beside the usual filtered backprojection (FDK).

python examples/cone_beam.py --output cone.png
"""

import argparse

import torch
from matplotlib.figure import Figure

import ppm
from ppm.batched import nrmse


def ball_with_holes(size: int) -> torch.Tensor:
    """A ball with seeded hollows and dense grains."""
    points = torch.stack(torch.meshgrid(*3 * [torch.linspace(-1, 1, size)], indexing="ij"), dim=-1)
    generator = torch.Generator().manual_seed(0)

    def ball(centre: torch.Tensor | float, radius: float) -> torch.Tensor:
        return torch.sigmoid(2 * size * (radius - (points - centre).norm(dim=-1)))

    volume = 0.5 * ball(0, 0.8)
    for number in range(24):
        centre = 0.9 * torch.rand(3, generator=generator) - 0.45
        volume = torch.lerp(volume, torch.tensor(float(number % 2)), ball(centre, 0.08 + 0.004 * number))
    return volume[None, None]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=64)
    parser.add_argument("--output", default="cone.png")
    options = parser.parse_args()
    n = options.size

    distances = {"source_distance": 3 * n, "detector_distance": 3 * n, "detector_spacing": 2}
    A = ppm.operators.ConeBeam(shape=(1, n, n, n), angles=n // 2, detectors=(n, n), **distances)
    truth = ball_with_holes(n)
    y = A(truth)
    y += 0.02 * y.max() * torch.randn(y.shape, generator=torch.Generator().manual_seed(1))

    fdk, x = A.initial_guess(y), ppm.reconstruct(A, y, nonnegative=True).value
    print(f"NRMSE: {nrmse(fdk, truth).item():.1%} for FDK, {nrmse(x, truth).item():.1%} after MACE.")

    figure = Figure(figsize=(9, 6.2), layout="constrained")
    for axis, row in enumerate(figure.subplots(2, 3)):
        for axes, title, volume in zip(row, ("Truth", "FDK", "MACE"), (truth, fdk, x), strict=True):
            axes.imshow(volume[0, 0].select(axis, n // 2).numpy(), cmap="gray", vmin=0, vmax=1)
            axes.set(title="" if axis else title, xticks=[], yticks=[])
        row[0].set_ylabel("along the axis" if axis else "across the axis")
    figure.savefig(options.output)


if __name__ == "__main__":
    main()
