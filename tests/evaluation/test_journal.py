"""An interrupted evaluation goes on from the images that it finished, and only for the same map and settings."""

import copy
import dataclasses

import pytest
import torch

from ppm.evaluation import ImageSet, Protocol, consensus, evaluate, journal, load_images
from ppm.operators import Blur, gaussian_kernel
from ppm.prox import DeepPPM
from ppm.reconstruction import TotalVariation
from tests.evaluation.small import untrained_map

ERRORS = ("res_nrmse", "mace_nrmse_ref", "mace_nrmse_gt", "mace_psnr", "mace_ssim")


def blur(std=1.0):
    return Blur(gaussian_kernel(3, std), (1, 14, 14))


def shrink(factor):
    return lambda x: factor * x


@pytest.fixture(scope="module")
def F():
    return untrained_map(blur())


@pytest.fixture(scope="module")
def protocol():
    return Protocol(
        load_images("samples", blur(), count=2), shrink(0.9), methods=[], mace_methods=[], mace_iterations=2
    )


@pytest.fixture
def measured(monkeypatch):
    """The evaluation and the position of each image that is measured."""
    images, keep = [], journal.Journal.keep

    def noting(self, index, values):
        images.append((self._task, index))
        keep(self, index, values)

    monkeypatch.setattr(journal.Journal, "keep", noting)
    return images


def errors(findings):
    return [[getattr(row, key) for key in ERRORS] for row in findings.results().rows]


def test_an_interrupted_evaluation_ends_as_an_unbroken_one(F, protocol, measured, tmp_path, monkeypatch):
    monkeypatch.setattr(consensus, "available_cores", lambda: 1)

    def interrupt_the_second_image(task, done, total):
        if task == "MACE" and done > total / 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        evaluate(F, protocol, progress=interrupt_the_second_image, unfinished=tmp_path)
    measured.clear()
    monkeypatch.setattr(journal, "hardware_name", lambda device: "another node")
    resumed = evaluate(F, protocol, unfinished=tmp_path)
    assert measured == [("mace", 1)]
    assert resumed.results().hardware.endswith(", then another node")

    unbroken = evaluate(F, protocol)
    assert errors(resumed) == errors(unbroken)
    assert (resumed.mace.examples[0].learned == unbroken.mace.examples[0].learned).all()


def with_one_weight_changed(F):
    F = copy.deepcopy(F)
    weights = next(F.network.parameters()).view(-1)
    weights[0] = torch.nextafter(weights[0], weights[0] + 1)
    return F


def reordered(images):
    return ImageSet(images.label, images.names, images.images[::-1])


CHANGES = {
    "weights": lambda F, p: (with_one_weight_changed(F), p),
    "sigma and gamma": lambda F, p: (F.with_parameters(sigma=2 * F.sigma, gamma=2 * F.gamma), p),
    "operator": lambda F, p: (DeepPPM(blur(1.001), F.network, sigma=F.sigma, gamma=F.gamma), p),
    "seed": lambda F, p: (F, dataclasses.replace(p, seed=1)),
    "iterations": lambda F, p: (F, dataclasses.replace(p, mace_iterations=1)),
    "images": lambda F, p: (F, dataclasses.replace(p, images=reordered(p.images))),
    "prior": lambda F, p: (F, dataclasses.replace(p, prior=TotalVariation(0.05))),
    "prior of the same name": lambda F, p: (F, dataclasses.replace(p, prior=shrink(0.901))),
}


@pytest.mark.parametrize("change", CHANGES)
def test_nothing_is_taken_from_another_evaluation(F, protocol, change, measured, tmp_path):
    consensus.evaluate_mace(F, protocol, unfinished=tmp_path)
    consensus.evaluate_mace(*CHANGES[change](F, protocol), unfinished=tmp_path)
    assert measured == [("mace", 0), ("mace", 1)] * 2


@pytest.mark.parametrize("damage", [lambda data: data[:-9], lambda data: data[:-9] + bytes([data[-9] ^ 1]) + data[-8:]])
def test_a_damaged_record_is_measured_again(F, protocol, damage, measured, tmp_path):
    consensus.evaluate_mace(F, protocol, unfinished=tmp_path)
    path = max(tmp_path.iterdir())
    path.write_bytes(damage(path.read_bytes()))
    consensus.evaluate_mace(F, protocol, unfinished=tmp_path)
    assert measured[2:] == [("mace", 1)]
