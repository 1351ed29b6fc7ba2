import h5py
import numpy as np
import pytest
import scipy.io
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from ppm.io import read_angles, read_kernel

KERNEL = np.array([[0.05, 0.125, 0.0, 0.2], [0.25, 0.5, -0.005, 1.0]])
DEGREES = np.array([-10.5, 0.0, 22.25, 45.0, 170.05])
ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
STYLES = [(mark, ".") for mark in (",", ", ", ";", "\t", " ", "   ", "|")] + [(mark, ",") for mark in (";", "\t", " ")]


def written(folder, text, encoding="utf-8"):
    path = folder / "numbers.txt"
    path.write_bytes(text.encode(encoding))
    return path


@pytest.mark.parametrize(("separator", "decimal"), STYLES)
@given(
    encoding=st.sampled_from(ENCODINGS),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    title=st.sampled_from([[], ["# measured on 2024-05-01"], ["Messung Nr. 12 für Süd", ""], ["% MATLAB"]]),
    headed=st.booleans(),
    quote=st.sampled_from(["", '"']),
    form=st.sampled_from(["{:g}", "{:.6f}", "{:.6E}"]),
)
def test_text_reads_the_same_however_it_is_saved(
    tmp_path_factory, separator, decimal, encoding, newline, title, headed, quote, form
):
    def saved(rows, names):
        lines = [separator.join(quote + form.format(x).replace(".", decimal) + quote for x in row) for row in rows]
        text = newline.join([*title, *[separator.join(names)] * headed, *lines, ""])
        return written(tmp_path_factory.getbasetemp(), text, encoding)

    np.testing.assert_allclose(read_kernel(saved(KERNEL, "abcd")), KERNEL / KERNEL.sum(), rtol=1e-6)
    np.testing.assert_allclose(read_angles(saved(DEGREES[:, None], ["angle"])), np.deg2rad(DEGREES))
    np.testing.assert_allclose(read_angles(saved(enumerate(DEGREES), ["view", "angle"])), np.deg2rad(DEGREES))


@pytest.mark.parametrize(
    "text",
    [
        "0 22.5 45",
        "[0, 22.5, 45]",
        "0°\n22,5°\n45°",
        "0,0\n22,5\n45,0",
        "0\n0.0\n22.5\n45.0",
        ",0\n0,0.0\n1,22.5\n2,45.0",
        "file,theta (deg)\np_1.tif,0\np_2.tif,22.5\np_3.tif,45",
        "angle;exposure;note\n0;1,5;ok\n22,5;1,5;ok\n45;1,5;ok\n;;\n",
        "0.0D0\n2.25D1\n4.5D1",
    ],
)
def test_angles_as_other_programs_write_them(tmp_path, text):
    np.testing.assert_allclose(read_angles(written(tmp_path, text)), np.deg2rad([0, 22.5, 45]))


@pytest.mark.parametrize(
    "text",
    [
        "1,2\n3,4",
        "[1 2;\n 3 4]",
        "[1 2; 3 4]",
        "[[1, 2], [3, 4]]",
        "0,1\n1.0,2.0\n3.0,4.0",
        ",0,1\n0,1,2\n1,3,4",
        ";;\n;1;2\n;3;4",
    ],
)
def test_kernels_as_other_programs_write_them(tmp_path, text):
    np.testing.assert_allclose(read_kernel(written(tmp_path, text)), [[0.1, 0.2], [0.3, 0.4]], rtol=1e-6)


@pytest.mark.parametrize(
    ("read", "text", "message"),
    [
        (read_angles, "angle\nn/a\n10\n20", "line 2: 'n/a'"),
        (read_angles, "angle\n#DIV/0!\n10\n20", "line 2: '#DIV/0!'"),
        (read_angles, "view,angle\n0,(10.5)\n1,10\n2,20", "line 2"),
        (read_angles, "0\nNaN\n20", "line 2: 'NaN'"),
        (read_angles, "view,angle\n0,\n1,", "no values under the heading 'angle'"),
        (read_angles, "0,0\n1,2\n2,4", "numbered angles or angles with decimal commas"),
        (read_angles, "5 0\n7 10\n9 20", "not clear which holds the angles"),
        (read_angles, "angle", "no rows of numbers"),
        (read_kernel, "1 2 3\n4 5", "line 2: 2 numbers, but line 1 has 3"),
        (read_kernel, "0,25\n0,5\n0,25", "decimal commas"),
        (read_kernel, "1 -1", "sum to 0"),
        (read_kernel, "1 " * 2000, "above the limit"),
    ],
)
def test_a_slip_or_a_doubt_is_named(tmp_path, read, text, message):
    with pytest.raises(ValueError, match=f"numbers.txt.*{message}"):
        read(written(tmp_path, text))


def test_the_unit_comes_from_the_caller_the_file_or_the_span(tmp_path):
    np.testing.assert_allclose(read_angles(written(tmp_path, "0\n1.5\n6.28")), [0, 1.5, 6.28])
    with pytest.warns(UserWarning, match="taken as degrees, but look like radians"):
        np.testing.assert_allclose(read_angles(written(tmp_path, "Winkel [°]\n0\n3", "cp1252")), np.deg2rad([0, 3]))
    with pytest.warns(UserWarning, match="taken as radians, but look like degrees"):
        np.testing.assert_allclose(read_angles(written(tmp_path, "degrees\n0\n179"), "radians"), [0, 179])


def test_binary_files_give_the_same_kernel_and_angles(tmp_path):
    kernel = np.array([[0, 40, 10, 0], [200, 5, 0, 0]], dtype=np.uint8)
    Image.fromarray(kernel).convert("RGB").save(tmp_path / "k.png")
    np.save(tmp_path / "k.npy", kernel[None, None])
    scipy.io.savemat(tmp_path / "k.mat", {"psf": kernel, "note": "shake", "exposure": 2.0})
    with h5py.File(tmp_path / "k73.mat", "w", userblock_size=512) as file:
        file["psf"] = kernel.T
    with (tmp_path / "k73.mat").open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    for name in ("k.png", "k.npy", "k.mat", "k73.mat"):
        np.testing.assert_allclose(read_kernel(tmp_path / name), kernel / 255, rtol=1e-6)

    np.save(tmp_path / "a.npy", DEGREES)
    scipy.io.savemat(tmp_path / "a.mat", {"theta": DEGREES, "weights": np.ones(5)})
    for name in ("a.npy", "a.mat"):
        np.testing.assert_allclose(read_angles(tmp_path / name), np.deg2rad(DEGREES))


def test_one_of_several_kernels_is_chosen_by_index(tmp_path):
    cells = np.empty((1, 2), dtype=object)
    cells[0, 0], cells[0, 1] = np.ones((3, 3)), KERNEL
    scipy.io.savemat(tmp_path / "k.mat", {"kernels": cells})
    np.testing.assert_allclose(read_kernel(tmp_path / "k.mat", 1), KERNEL / KERNEL.sum(), rtol=1e-6)
    for index in (None, 2):
        with pytest.raises(ValueError, match=r"holds 2 kernels \(0: 3 × 3, 1: 4 × 2\)"):
            read_kernel(tmp_path / "k.mat", index)


def test_levins_eight_kernels(real_data):
    path = real_data / "kernels" / "Levin09.mat"
    assert [len(read_kernel(path, index)) for index in range(8)] == [19, 17, 15, 27, 13, 21, 23, 23]
    with h5py.File(path) as file:
        np.testing.assert_allclose(read_kernel(path, 3), file["#refs#/e"][()].T, atol=1e-6)
