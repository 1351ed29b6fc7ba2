"""A pydicom decoder plugin for JPEG Lossless and JPEG-LS, by imagecodecs. pydicom's own for the first is GPL."""

import imagecodecs
from pydicom import uid
from pydicom.pixels import get_decoder
from pydicom.pixels.decoders.base import DecodeRunner

_JPEG_LS = (uid.JPEGLSLossless, uid.JPEGLSNearLossless)
DECODER_DEPENDENCIES = dict.fromkeys((uid.JPEGLossless, uid.JPEGLosslessSV1, *_JPEG_LS), ("imagecodecs",))


def register() -> None:
    for decoder in map(get_decoder, DECODER_DEPENDENCIES):
        if "imagecodecs" not in decoder.available_plugins:
            decoder.add_plugin("imagecodecs", (__name__, "decode_frame"))


def is_available(syntax: str) -> bool:
    return syntax in DECODER_DEPENDENCIES


def decode_frame(source: bytes, runner: DecodeRunner) -> bytearray:
    if runner.transfer_syntax in _JPEG_LS:
        array = imagecodecs.jpegls_decode(source)
    else:
        # Lossless samples are stored as they are, so no colours may be converted.
        space = "RGB" if runner.samples_per_pixel == 3 else None
        array = imagecodecs.jpeg8_decode(source, colorspace=space, outcolorspace=space)
    if runner.samples_per_pixel > 1:
        runner.set_option("planar_configuration", int(array.shape[-1] != runner.samples_per_pixel))
    return bytearray(array.astype(f"<u{runner.bits_allocated // 8}").tobytes())
