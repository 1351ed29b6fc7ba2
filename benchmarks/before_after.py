"""Make docs/images/before-after.png: shake a photograph, and let ``ppm reconstruct`` with its defaults undo it.

The photograph is scikit-image's astronaut, Eileen Collins by NASA, which is in the public domain.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import skimage.data
from PIL import Image, ImageDraw, ImageFont
from scipy.ndimage import gaussian_filter
from scipy.signal import fftconvolve

TARGET = Path(__file__).parents[1] / "docs" / "images" / "before-after.png"
TAPS, GAP, CAPTION = 21, 8, 28


def camera_shake() -> np.ndarray:
    t = np.linspace(0, 1, 2000)
    path = [7 * np.sin(5 * t**1.5 + 0.5), 16 * t - 8 + 2 * np.sin(9 * t)]
    kernel = gaussian_filter(np.histogram2d(*path, bins=TAPS, range=[[-TAPS / 2, TAPS / 2]] * 2)[0], 0.5)
    return kernel / kernel.sum()


def main() -> None:
    scene, kernel = skimage.data.astronaut()[10:310, 60:400] / 255, camera_shake()
    blurred = fftconvolve(scene, kernel[..., None], mode="valid", axes=(0, 1))
    blurred += 0.01 * np.random.default_rng(0).standard_normal(blurred.shape)
    before = Image.fromarray((255 * blurred).round().clip(0, 255).astype(np.uint8))
    with tempfile.TemporaryDirectory() as folder:
        before.save(Path(folder, "photo.png"))
        np.savetxt(Path(folder, "shake.txt"), kernel)
        keys = ["input=photo.png", "operator=deblur", "operator.kernel=shake.txt", "output=sharp.png", "cache=null"]
        subprocess.run([sys.executable, "-m", "ppm", "reconstruct", *keys], cwd=folder, check=True)
        after = Image.open(Path(folder, "sharp.png")).copy()

    truth = scene[TAPS // 2 : -(TAPS // 2), TAPS // 2 : -(TAPS // 2)]
    sheet = Image.new("RGB", (2 * before.width + GAP, before.height + CAPTION), "white")
    for left, title, picture in (
        (0, "Simulated shake, 1 % noise", before),
        (before.width + GAP, "ppm reconstruct", after),
    ):
        psnr = -10 * np.log10(np.mean((np.asarray(picture) / 255 - truth) ** 2))
        sheet.paste(picture, (left, CAPTION))
        ImageDraw.Draw(sheet).text((left + 4, 5), f"{title}: {psnr:.1f} dB", "black", ImageFont.load_default(16))
    inset = Image.fromarray((255 * kernel / kernel.max()).astype(np.uint8)).resize((3 * TAPS,) * 2, Image.NEAREST)
    sheet.paste(inset, (0, sheet.height - inset.height))
    TARGET.parent.mkdir(exist_ok=True)
    sheet.save(TARGET, optimize=True)


if __name__ == "__main__":
    main()
