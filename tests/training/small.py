"""Training problems that take a moment."""

from dataclasses import replace

import torch

from ppm.networks import build_network
from ppm.operators import Blur, gaussian_kernel
from ppm.training.hardware import Hardware
from ppm.training.module import PPMModule
from ppm.training.problem import Problem
from ppm.training.ranks import Ranks
from ppm.training.recipes import Recipe

# Epochs of three steps, the last of two samples, and a final epoch cut short.
RECIPE = Recipe(
    loss="published", batch=4, learning_rate=1e-2, patch=None, steps=8, samples_per_epoch=10, validation_samples=6
)


def blur(side=16):
    return Blur(gaussian_kernel(3, 1.0), shape=(1, side, side))


def small_module(A=None, hardware=None, **recipe):
    problem = Problem.checked(A or blur(), sigma=0.01, gamma=0.05, seed=0, patch=None)
    network = build_network("drunet_small", problem.operator, sigma=0.01, gamma=0.05, widths=[4, 4])
    return PPMModule(problem, network, replace(RECIPE, **recipe), hardware or Hardware(precision="float32"), Ranks())


def assert_identical(actual, expected):
    torch.testing.assert_close(actual, expected, rtol=0, atol=0)
