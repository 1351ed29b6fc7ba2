"""What training costs.

    python benchmarks/training_cost.py step      # a batch's noise against a whole step; bf16 against float32
    python benchmarks/training_cost.py memory    # resident memory over ten times the quick recipe's steps
    python benchmarks/training_cost.py paper     # the published recipe's operations and memory, and an A100 estimate

Further arguments are overrides, as for ``ppm train``.
"""

import argparse
import itertools
import resource
import statistics
import sys
import time
from dataclasses import replace

import torch
from pytorch_lightning import Callback
from torch.utils.flop_counter import FlopCounterMode

from ppm.cli.operator_setup import build_operator
from ppm.cli.train.assembly import build_module
from ppm.cli.train.planning import config_of
from ppm.training.hardware import activation_bytes, find_device
from ppm.training.loop import train
from ppm.training.losses import noise_residual
from ppm.training.module import PPMModule
from ppm.training.noise import NoiseDataModule
from ppm.training.problem import draw
from ppm.training.ranks import Ranks

# NVIDIA's dense peak rates for an A100. float32 convolutions run as TF32.
A100_FLOPS = {"float32": 156e12, "bf16": 312e12}
ASSUMED_SHARE_OF_PEAK = (0.5, 0.25)


def module_for(overrides: list[str]) -> PPMModule:
    config = config_of(*overrides)
    device = find_device(config["trainer"]["accelerator"])
    return build_module(config, build_operator(config).to(device), device, Ranks())


def now() -> float:
    if torch.cuda.is_available():
        torch.cuda.synchronize()
    return time.perf_counter()


def median_gap(times: list[float]) -> float:
    return statistics.median(later - earlier for earlier, later in itertools.pairwise(times[5:]))


def seconds_per_step(module: PPMModule) -> float:
    times = []

    class Clock(Callback):
        def on_train_batch_end(self, *hook_arguments):
            times.append(now())

    train(module, [Clock()])
    return median_gap(times)


def step_cost(overrides: list[str]) -> str:
    overrides = ["recipe.steps=60", "recipe.reference_samples=0", *overrides]
    module = module_for(overrides)
    step = seconds_per_step(module)
    float32 = seconds_per_step(module_for([*overrides, "trainer.precision=float32"]))
    channels_first = seconds_per_step(module_for([*overrides, "trainer.channels_last=false"]))

    A, data = module.A, NoiseDataModule.for_module(module)

    def seconds_per_batch(through_operator: bool) -> float:
        times = []
        for batch in range(60):
            eps, w, *_ = data.share(batch)
            if through_operator:
                A.adjoint(noise_residual(A, eps, w, sigma=module.problem.sigma, gamma=module.problem.gamma))
            times.append(now())
        return median_gap(times)

    return (
        f"step {1e3 * step:.1f} ms in {'bf16' if module.bf16 else 'float32'}; "
        f"drawing (ε, w) {seconds_per_batch(False) / step:.1%} of it, with z {seconds_per_batch(True) / step:.1%}; "
        f"float32 {float32 / step:.2f}× as long, channels-first {channels_first / step:.2f}×"
    )


def memory_growth(overrides: list[str]) -> str:
    module = module_for(overrides)
    usual = module.recipe.total_steps
    module.recipe = replace(module.recipe, steps=10 * usual, epochs=None)
    peaks = {}

    class Peak(Callback):
        def on_train_batch_end(self, *hook_arguments):
            if module.step % usual == 0:
                unit = 1 if sys.platform == "darwin" else 1024
                peaks[module.step] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit

    train(module, [Peak()])
    first, last = peaks[usual], peaks[10 * usual]
    return f"peak {first / 1e9:.2f} GB after {usual} steps, and {last / first:.3f}× that after {10 * usual}"


def paper_cost(overrides: list[str]) -> str:
    """Measured at 32² and scaled by the pixel count, since a CPU may take minutes to emulate bf16 at full size."""
    overrides = ["recipe=paper", "trainer.micro_batch=1", *overrides]
    channels, height, width = module_for(overrides).A.input_shape
    module, scale = module_for([*overrides, f"operator.shape=[{channels},32,32]"]), height * width / 32**2
    recipe = module.recipe
    eps, w = draw(module.A, 0, range(2))
    with FlopCounterMode(display=False) as counter:
        loss = module.loss(eps[:1], w[:1])
        forward = scale * counter.get_total_flops()
        loss.backward()
    per_sample = scale * counter.get_total_flops()
    total = recipe.epochs * (recipe.samples_per_epoch * per_sample + recipe.validation_samples * forward)

    lines = [f"{per_sample / 1e9:.0f} GFLOP a sample, {total / 1e15:.0f} PFLOP in all"]
    for precision, peak in A100_FLOPS.items():
        bf16 = precision == "bf16"
        one, two = (scale * activation_bytes(lambda n=n, bf16=bf16: module.loss(eps[:n], w[:n], bf16)) for n in (1, 2))
        fast, slow = (total / (share * peak) / 3600 for share in ASSUMED_SHARE_OF_PEAK)
        lines.append(
            f"  {precision}: activations {(two - one) / 1e6:.0f} MB a sample, "
            f"{recipe.batch * (two - one) / 1e9:.1f} GB a batch; estimated {fast:.1f} to {slow:.1f} h on one A100"
        )
    return "\n".join(lines)


def main() -> None:
    parts = {"step": step_cost, "memory": memory_growth, "paper": paper_cost}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("part", choices=parts)
    parser.add_argument("overrides", nargs="*")
    options = parser.parse_args()
    named = [override for override in options.overrides if override.startswith("operator=")]
    # A process has only one peak of memory, so that part takes one operator.
    names = ["xct"] if options.part == "memory" else ["deblur", "sr", "xct"]
    for operator in named or [f"operator={name}" for name in names]:
        rest = [override for override in options.overrides if override not in named]
        print(f"{operator}: {parts[options.part]([operator, *rest])}", flush=True)


if __name__ == "__main__":
    main()
