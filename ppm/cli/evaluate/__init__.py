"""``ppm evaluate run=RUN``: the evaluation that ends a training run, on any test set and at any σ and γ."""

from ppm.cli.evaluate.command import main

__all__ = ["main"]
