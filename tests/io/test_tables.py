import io

import numpy as np
import pytest
import scipy.io
import torch
from hypothesis import given
from hypothesis import strategies as st

from ppm.io import read_angles, read_kernel
from ppm.io.angles import ANGLE_HEADING
from ppm.io.matlab import read_variables
from ppm.io.tables import read_list, read_matrix

BINOMIAL = np.outer([1, 2, 1], [1, 2, 1])


def listed(text):
    return read_list(io.BytesIO(text.encode()), "the file", ANGLE_HEADING)[0].tolist()


def matrix(text):
    return read_matrix(io.BytesIO(text.encode()), "the file")


@pytest.mark.parametrize(
    "text",
    [
        "angles = [-60, -20, 20, 60]",
        "theta = [-60; -20; 20; 60];  % degrees",
        "array([-60., -20.,\n        20.,  60.], dtype=float32)",
        "angles <- c(-60, -20, 20, 60)",
        "[1] -60 -20  20  60",
        "angles: -60, -20, 20, 60",
        "4\n-60\n-20\n20\n60",
        "4\n-60 -20 20 60",
        "Views: 4\n-60\n-20\n20\n60",
        "0\n-60.0\n-20.0\n20.0\n60.0",
        "0   -60.0\n1   -20.0\n2    20.0\n3    60.0\ndtype: float64",
        "0,1\n0,-60.0\n1,-20.0\n2,20.0\n3,60.0",
        "Scan 12 2024\n-60\n-20\n20\n60",
        "2024-05-01 12:30\n-60\n-20\n20\n60",
        '"x"\n"1" -60\n"2" -20\n"3" 20\n"4" 60',
        "| view | angle |\n|---|---|\n| 1 | -60 |\n| 2 | -20 |\n| 3 | 20 |\n| 4 | 60 |",
    ],
)
def test_only_what_the_layout_proves_a_label_or_a_count_is_dropped_from_a_list(text):
    assert listed(text) == [-60, -20, 20, 60]


@pytest.mark.parametrize("text", ["3\n2\n1\n0", "3 4 5 6", "0\n111.246\n222.492\n333.738\n84.9845", "0\n0\n0\n10\n20"])
def test_a_first_number_that_goes_on_is_kept(text):
    assert listed(text) == [float(number) for number in text.split()]


@pytest.mark.parametrize(
    "text",
    [
        "k = [1 2 1; 2 4 2; 1 2 1];",
        "k = [2 4 2\n     4 8 4\n     2 4 2] / 2;",
        "np.array([[1, 2, 1],\n  [2, 4, 2],\n  [1, 2, 1]])",
        "2/2 4/2 1\n2 16/4 2\n1 2 1",
        "0,1,2\n1,2,1\n2,4,2\n1,2,1",
        "index,a,b,c\n0,1,2,1\n1,2,4,2\n2,1,2,1",
        "   0  1  2\n0  1  2  1\n1  2  4  2\n2  1  2  1",
        '"V1" "V2" "V3"\n"1" 1 2 1\n"2" 2 4 2\n"3" 1 2 1',
        "     [,1] [,2] [,3]\n[1,]    1    2    1\n[2,]    2    4    2\n[3,]    1    2    1",
        "3 3\n1 2 1\n2 4 2\n1 2 1",
        "k =\n\n     1     2     1\n     2     4     2\n     1     2     1",
    ],
)
def test_only_that_is_dropped_from_a_matrix(text):
    np.testing.assert_array_equal(matrix(text), BINOMIAL)


@pytest.mark.parametrize(
    ("read", "text", "line"),
    [
        (listed, "theta: 0\n45\n90", 1),
        (listed, "view,angle\n0,\n1,45\n2,90", 2),
        (matrix, "about 1,2,1\n2,4,2\n1,2,1", 1),
        (listed, "1O\n20\n30", 1),
        (listed, "4\n10\n20\n30\n40", 1),
        (listed, "0\n45.0\n90.0\n135.0", 1),
        (listed, "0\n0\n45\n90", 1),
        (listed, "0\n45\n90\nTotal 135", 4),
        (listed, "0 0x\n1 45x\n2 90x", 1),
        (listed, "0\n22½\n45", 2),
        (listed, "array([0., 1., ..., 178., 179.])", 1),
        (listed, "angles = [0, 45, 90] * pi / 180", 1),
        (matrix, "kernel 1 2 1\n2 4 2\n1 2 1", 1),
        (matrix, "0,1,2\n1,2,3\n2,4,2\n1,2,1", 1),
        (matrix, "4 3\n1 2 1\n2 4 2\n1 2 1", 2),
    ],
)
def test_otherwise_the_line_is_named(read, text, line):
    with pytest.raises(ValueError, match=f"the file.* line {line}"):
        read(text)


@given(
    values=st.lists(st.integers(-3600, 3600), min_size=2, max_size=60).map(lambda tenths: np.array(tenths) / 10),
    show=st.sampled_from([repr, str, lambda x: f"theta = {x.tolist()}", lambda x: repr(torch.from_numpy(x).float())]),
)
def test_a_printed_array_is_read_whole_or_refused(values, show):
    try:
        read = listed(show(values))
    except ValueError as error:
        assert "not clear which holds the angles" in str(error)  # noqa: PT017
    else:
        np.testing.assert_allclose(read, values, rtol=1e-4)


def test_golden_angles_in_radians_are_not_taken_for_degrees(tmp_path):
    np.savetxt(tmp_path / "golden.txt", radians := np.arange(50) * np.pi * (np.sqrt(5) - 1) / 2)
    np.testing.assert_allclose(read_angles(tmp_path / "golden.txt"), radians)


def test_a_kernel_of_three_dimensions_is_read_whole_or_by_its_planes(tmp_path):
    np.save(tmp_path / "psf.npy", np.ones((5, 7, 7)))
    np.testing.assert_allclose(read_kernel(tmp_path / "psf.npy"), np.full((5, 7, 7), 1 / 245))
    assert read_kernel(tmp_path / "psf.npy", 2).shape == (7, 7)


def test_a_compressed_struct_obeys_the_limit(tmp_path):
    scipy.io.savemat(tmp_path / "k.mat", {"s": {"k": np.zeros((600, 600))}}, do_compression=True)
    with (tmp_path / "k.mat").open("rb") as file, pytest.raises(ValueError, match="limit of 1 MB"):
        read_variables(file, "k.mat", most_bytes=2**20)
