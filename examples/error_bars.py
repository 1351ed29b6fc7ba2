"""Error bars for sparse-view CT: the spread of samples from the posterior, beside the true error.

python examples/error_bars.py --output bars.png
"""

import argparse

import torch
from matplotlib.figure import Figure
from skimage.data import shepp_logan_phantom
from skimage.transform import resize

import ppm
from ppm.batched import nrmse

SIGMA = 0.002


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=96)
    parser.add_argument("--output", default="bars.png")
    options = parser.parse_args()

    A = ppm.operators.FourierParallelBeam((1, options.size, options.size), angles=options.size // 4)
    truth = torch.from_numpy(resize(shepp_logan_phantom(), A.input_shape[1:])).float()[None, None]
    y = A(truth) + SIGMA * torch.randn(1, *A.output_shape, generator=torch.Generator().manual_seed(1))

    first, posterior = A.initial_guess(y), ppm.sample(A, y, count=8, sigma=SIGMA, nonnegative=True)
    low, high = posterior.interval(0.9)
    print(f"{((low <= truth) & (truth <= high)).float().mean():.0%} of the true pixels are inside their interval.")
    print(f"NRMSE: {nrmse(first, truth).item():.1%} at first, {nrmse(posterior.mean, truth).item():.1%} for the mean.")

    error = (posterior.mean - truth).abs()
    pictures = {
        "Backprojection": first,
        "Mean": posterior.mean,
        "Standard deviation": posterior.std,
        "True error": error,
    }
    figure = Figure(figsize=(11, 3.1), layout="constrained")
    for number, (axes, title) in enumerate(zip(figure.subplots(1, 4), pictures, strict=True)):
        scale = {"cmap": "gray", "vmax": 0.6} if number < 2 else {"cmap": "magma", "vmax": error.quantile(0.995).item()}
        shown = axes.imshow(pictures[title][0, 0].numpy(), vmin=0, **scale)
        axes.set(title=title, xticks=[], yticks=[])
    figure.colorbar(shown, shrink=0.8)
    figure.savefig(options.output)


if __name__ == "__main__":
    main()
