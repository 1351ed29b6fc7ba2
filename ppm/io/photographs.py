"""PNG, JPEG, WebP, GIF, BMP and PNM: by Pillow, but for the 16-bit colour that it would cut to 8 bits."""

import io
import warnings
from collections.abc import Iterator
from typing import IO

import imagecodecs
import numpy as np
from PIL import ExifTags, Image, ImageCms, ImageFile

from ppm.io.limits import MAX_PIXELS, check_picture_size, check_value_count
from ppm.io.opening import FileError
from ppm.io.picture import Picture, upright

PNG_BIT_DEPTH_OFFSET = 24


def photograph_pages(file: IO[bytes], name: str) -> Iterator[Picture]:
    with _open(file, name) as image:
        check_picture_size(name, image.height, image.width)
        # The further frames of a camera's JPEG are previews and depth maps.
        frames = 1 if image.format == "MPO" else getattr(image, "n_frames", 1)
        check_value_count(name, frames * image.height * image.width * len(image.getbands()))
        for frame in range(frames):
            image.seek(frame)
            array, white = _samples(image, file)
            orientation = image.getexif().get(ExifTags.Base.Orientation)
            profile = None if image.mode == "CMYK" else image.info.get("icc_profile")
            yield Picture.from_array(upright(array, orientation), white, profile)


def cmyk_to_rgb(image: Image.Image) -> Image.Image:
    """Through the embedded profile if there is a usable one, for inks have no standard colours."""
    if profile := image.info.get("icc_profile"):
        try:
            rgb = ImageCms.profileToProfile(
                image, io.BytesIO(profile), ImageCms.createProfile("sRGB"), outputMode="RGB"
            )
        except ImageCms.PyCMSError:
            rgb = None
        if rgb is not None:
            return rgb
    return image.convert("RGB")


def _open(file: IO[bytes], name: str) -> ImageFile.ImageFile:
    # Pillow warns below our limit, and refuses somewhat above it.
    with warnings.catch_warnings(action="ignore", category=Image.DecompressionBombWarning):
        try:
            return Image.open(file, formats=["PNG", "JPEG", "WEBP", "GIF", "BMP", "PPM"])
        except Image.DecompressionBombError as error:
            raise FileError(
                f"{name} is above the limit of {MAX_PIXELS // 10**6} megapixels. Crop it or scale it down."
            ) from error
        except Image.UnidentifiedImageError as error:
            raise OSError("its header is not valid") from error


def _samples(image: ImageFile.ImageFile, file: IO[bytes]) -> tuple[np.ndarray, int | None]:
    if image.format == "PNG" and image.mode in ("RGB", "RGBA"):
        position = file.tell()
        file.seek(PNG_BIT_DEPTH_OFFSET)
        if file.read(1)[0] == 16:
            image.load()  # Pillow notices a cut-off file without printing to the terminal, as libpng does.
            file.seek(0)
            return imagecodecs.png_decode(file.read()), None
        file.seek(position)
    if image.format == "PPM" and image.mode == "RGB":
        codec, _, offset, arguments = image.tile[0]
        if isinstance(arguments, tuple) and (white := arguments[-1]) > 255:
            file.seek(offset)
            count = 3 * image.height * image.width
            if codec == "ppm_plain":
                values = np.array(file.read().split()[:count], dtype=np.uint16)
            else:
                values = np.frombuffer(file.read(2 * count), dtype=">u2")
            return values.reshape(image.height, image.width, 3), white
    if image.mode == "CMYK":
        return np.asarray(cmyk_to_rgb(image)), None
    if image.mode in ("P", "PA"):
        return np.asarray(image.convert("RGBA" if image.has_transparency_data else "RGB")), None
    if image.mode == "1":
        return np.asarray(image.convert("L")), None
    if image.mode == "I":  # a 16-bit PGM, which Pillow widens
        return np.asarray(image).astype(np.uint16), None
    return np.asarray(image), None
