"""Small pictures, and noisy measurements of them by operators of every kind."""

import math

import skimage.data
import torch
from skimage.transform import resize

from examples.inpainting import inpainting_operator
from examples.multicoil_mri import mri_operator
from ppm.operators import Blur, FanBeam, MatrixOperator, ParallelBeam, SuperResolution, astra_available, gaussian_kernel
from tests.problems import LOPSIDED

SIDE = 48
GREY = torch.from_numpy(resize(skimage.data.camera()[60:252, 160:352], (SIDE, SIDE))).float()[None, None]
COLOUR = torch.from_numpy(resize(skimage.data.astronaut()[:256, 96:352], (SIDE, SIDE))).float().movedim(-1, 0)[None]
PHANTOM = torch.from_numpy(resize(skimage.data.shepp_logan_phantom(), (SIDE, SIDE))).float()[None, None]
STEPS = torch.tensor([0.0, 1.0, 0.3, 0.8]).repeat_interleave(25).view(1, 1, 100)


def noise(shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed))


def blur():
    return Blur(LOPSIDED, (1, SIDE, SIDE), "valid")


SCENES = {
    "blur": lambda: (blur(), GREY),
    "circular blur": lambda: (Blur(gaussian_kernel(7, 1.0), (3, SIDE, SIDE)), COLOUR),
    "super-resolution": lambda: (SuperResolution(gaussian_kernel(7, 1.0), 2, (3, SIDE, SIDE)), COLOUR),
    "inpainting": lambda: (inpainting_operator(SIDE), COLOUR),
    "mri": lambda: (mri_operator(SIDE), torch.cat([PHANTOM * math.cos(1), PHANTOM * math.sin(1)], dim=1)),
    "signal": lambda: (MatrixOperator(noise((70, 100), 5), (1, 100)), STEPS),
}
if astra_available():
    SCENES |= {
        "parallel beam": lambda: (ParallelBeam((1, SIDE, SIDE), 30, normalize=False), PHANTOM),
        "fan beam": lambda: (FanBeam((1, SIDE, SIDE), 40), PHANTOM),
    }


def measured(A, truth, share=0.02):
    """y, with noise that is a share of the signal's RMS, and that noise's level."""
    clean = A(truth)
    sigma = share * float(clean.square().mean().sqrt())
    return clean + sigma * noise(clean.shape), sigma


def error(x, truth):
    return float((torch.as_tensor(x) - truth).norm() / truth.norm())
