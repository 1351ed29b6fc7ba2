import io

import imagecodecs
import numpy as np
import pydicom
import pytest
from pydicom import uid
from pydicom.data import get_testdata_file
from pydicom.encaps import encapsulate

from ppm.io import read_image


def sample(name):
    return pydicom.dcmread(get_testdata_file(name, download=False))


def read(dataset):
    dataset.save_as(file := io.BytesIO())
    return read_image(file.getvalue()).numpy()


@pytest.mark.parametrize("syntax", [uid.JPEGLossless, uid.JPEGLosslessSV1, uid.JPEGLSLossless])
def test_lossless_jpeg_gives_the_pixels_of_the_plain_file(syntax):
    dataset = sample("CT_small.dcm")
    dataset.PixelData = (dataset.pixel_array - 200).tobytes()  # some are negative
    plain, stored = read(dataset), dataset.pixel_array.view(np.uint16)
    if syntax == uid.JPEGLSLossless:
        frame = imagecodecs.jpegls_encode(stored)
    else:
        frame = imagecodecs.jpeg8_encode(stored, lossless=True, bitspersample=16)
    dataset.PixelData, dataset.file_meta.TransferSyntaxUID = encapsulate([bytes(frame)]), syntax
    dataset["PixelData"].is_undefined_length, dataset["PixelData"].VR = True, "OB"
    np.testing.assert_array_equal(read(dataset), plain)


def test_files_from_other_encoders():
    np.testing.assert_array_equal(read(sample("MR_small_jpeg_ls_lossless.dcm")), read(sample("MR_small.dcm")))
    np.testing.assert_array_equal(read(sample("SC_rgb_jpeg_gdcm.dcm")), read(sample("SC_rgb_rle.dcm")))


@pytest.mark.parametrize("rescale", [None, (1, 0), (2, 10)])
def test_monochrome1_gives_the_picture_of_its_monochrome2_twin(rescale):
    dataset = sample("MR_small.dcm")
    dataset.PixelRepresentation, dataset.BitsStored, dataset.HighBit = 0, 12, 11
    del dataset.SmallestImagePixelValue, dataset.LargestImagePixelValue
    if rescale:
        dataset.RescaleSlope, dataset.RescaleIntercept = rescale
    upright = read(dataset)
    dataset.PixelData, dataset.PhotometricInterpretation = (4095 - dataset.pixel_array).tobytes(), "MONOCHROME1"
    np.testing.assert_array_equal(read(dataset), upright)
