"""How often each correction fires on sound data, what that costs, and how often it misses its defect.

    python -m benchmarks.false_alarms [--seeds 25] [--first-seed 3000]

Each seed gives one sound scan of each of 8 objects and one picture under each of 7 kernels, and about as many with
each defect. Only a sound input that is altered is reconstructed, with and without the correction.
"""

import argparse
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch

import ppm
from benchmarks.false_alarms import pictures, scans
from ppm.errors import InputError
from ppm.evaluation.results import write_csv
from ppm.preparation import InverseProblem, plan_scan, prepare_picture, prepare_scan

HARM = 0.5  # dB
KERNEL_WORDS = {"wrapped": "corner", "background": "background", "turned": "turned"}


@dataclass
class Finding:
    """What was done to one input. ``loss`` is in dB, and ``left`` is the share of a defect's power that remains."""

    kind: str
    fired: set[str]
    loss: float = 0.0
    axis_error: float = np.nan
    left: float = 1.0


def decibels(problem: InverseProblem, truth: np.ndarray) -> float:
    result = ppm.reconstruct(problem.A, problem.y, weights=problem.weights, least_noise=problem.least_noise)
    x = problem.visible(result.value)[0, 0].numpy()
    top, left = np.subtract(truth.shape, x.shape) // 2
    return float(-10 * np.log10(np.square(x - truth[top : top + len(x), left : left + x.shape[1]]).mean()))


def examine_scan(kind: str, simulated: scans.SimulatedScan, sound: scans.SimulatedScan) -> Finding:
    scan, fan = simulated.scan(), {"source_distance": simulated.source_distance}
    try:
        plan = plan_scan(scan, **fan)
    except InputError as error:
        return Finding(kind, {"direction" if "direction=" in str(error) else "refusal"}, np.inf)
    changes = plan.changes(scan)
    fired = {change.key for change in changes}
    fired |= {"wide_object"} if plan.room and kind != "wide" else set()
    finding = Finding(kind, fired, axis_error=abs(plan.geometry["center"] - simulated.center))
    if simulated is not sound and changes:
        right, wrong = (-np.log(one.counts.clip(1) / one.flat)[plan.views] for one in (sound, simulated))
        finding.left = np.square(changes[-1].after[0].numpy() - right).sum() / np.square(wrong - right).sum()
    if simulated is sound and fired:
        truth = simulated.truth(plan.geometry["shape"][1] - 2 * plan.room)
        alone = prepare_scan(scan, **fan, **dict.fromkeys(fired, False))
        finding.loss = decibels(alone, truth) - decibels(prepare_scan(scan, **fan), truth)
    return finding


def examine_picture(kind: str, simulated: pictures.SimulatedPicture, is_sound: bool) -> Finding:
    pixels, kernel = torch.from_numpy(simulated.pixels).float()[None], torch.from_numpy(simulated.kernel).float()
    try:
        problem = prepare_picture(pixels, kernel)
    except InputError:
        return Finding(kind, {"refusal"}, np.inf)
    finding = Finding(kind, {key for key, word in KERNEL_WORDS.items() if word in problem.assumed.get("corrected", "")})
    if is_sound and finding.fired:
        alone = prepare_picture(pixels, kernel, kernel_as_is=True)
        finding.loss = decibels(alone, simulated.scene) - decibels(problem, simulated.scene)
    return finding


def with_defects(seeds: range) -> Iterator[tuple[str, str, list[Finding]]]:
    """Each defect's name, its correction, and what was done to the inputs that have it."""
    for defect, key in scans.DEFECTS.items():
        found = []
        for kind in scans.OBJECTS:
            for seed in seeds:
                sound = scans.sound_scan(kind, seed, key == "direction" or None)
                found.append(examine_scan(kind, defect(sound, np.random.default_rng([*kind.encode(), seed])), sound))
        yield defect.__name__, key, found
    for spoil, kind in pictures.DEFECTS.items():
        many = range(seeds.start, seeds.start + len(seeds) * len(scans.OBJECTS))
        spoilt = (spoil(pictures.sound_picture(kind, seed), np.random.default_rng(seed)) for seed in many)
        scenes = (pictures.SCENES[seed % len(pictures.SCENES)].__name__ for seed in many)
        yield (
            spoil.__name__,
            spoil.__name__,
            [examine_picture(*case, False) for case in zip(scenes, spoilt, strict=True)],
        )


def row(name: str, key: str, sound: list[Finding], faulty: list[Finding]) -> dict[str, object]:
    losses = [finding.loss for finding in sound if key in finding.fired]
    # A strong stripe and a dead pixel are one fault, and either repair mends it.
    menders = {"rings", "dead_pixels"} if key in ("rings", "dead_pixels") else {key}
    missed = [finding.kind for finding in faulty if not menders & finding.fired]
    return {
        "defect": name,
        "correction": key,
        "sound": len(sound),
        "fired": len(losses),
        "harmed": sum(loss > HARM for loss in losses),
        "worst_loss_db": round(max(losses, default=0), 2),
        "faulty": len(faulty),
        "missed": len(missed),
        "half_left": sum(finding.left > 0.5 for finding in faulty) if key not in (*KERNEL_WORDS, "direction") else "",
        "missed_kinds": " ".join(f"{kind}:{missed.count(kind)}" for kind in dict.fromkeys(missed)),
        "axis_off_when_faulty": sum(finding.axis_error > 0.5 for finding in faulty),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--seeds", type=int, default=25)
    parser.add_argument("--first-seed", type=int, default=3000)
    parser.add_argument("--output", type=Path, default=Path("outputs/benchmark/false-alarms.csv"))
    arguments = parser.parse_args()
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.seeds)
    warnings.simplefilter("ignore")

    scanned = [
        examine_scan(kind, *[scans.sound_scan(kind, seed, None)] * 2) for kind in scans.OBJECTS for seed in seeds
    ]
    more = range(seeds.start, seeds.stop + len(seeds) // 5)
    blurred = [
        examine_picture(kind, pictures.sound_picture(kind, seed), True) for kind in pictures.KERNELS for seed in more
    ]
    for name, sound in (("scans", scanned), ("pictures", blurred)):
        harmed = sum(one.loss > HARM for one in sound)
        altered = [(one.kind, *one.fired, round(one.loss, 2)) for one in sound if one.fired]
        print(f"{len(sound)} sound {name}: {harmed} lose over {HARM} dB. Altered: {altered}")
    errors = np.array([finding.axis_error for finding in scanned])
    print(f"The axis is within half a pixel for {np.mean(errors <= 0.5):.1%}, and at worst {errors.max():.2f} off.")

    rows = []
    for name, key, faulty in with_defects(seeds):
        rows.append(row(name, key, blurred if key in KERNEL_WORDS else scanned, faulty))
        print(*(f"{column}={value}" for column, value in rows[-1].items()), flush=True)
    write_csv(arguments.output, rows)


if __name__ == "__main__":
    main()
