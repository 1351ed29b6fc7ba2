"""The largest inputs. Readers check them against a file's header, before they decode anything."""

from ppm.io.opening import FileError

MAX_PIXELS = 150_000_000
MAX_VALUES = 2**30
MAX_VIEWS = 20_000
MAX_COLUMNS = 8_192
MAX_KERNEL_SIDE = 1_024
MAX_TEXT_BYTES = 32 * 2**20
MAX_MATLAB_BYTES = 128 * 2**20  # unpacked, for kernels and angles


def check_picture_size(name: str, height: int, width: int) -> None:
    if height < 1 or width < 1:
        raise FileError(f"{name} is {width} × {height} pixels, so it holds no picture.")
    if height * width > MAX_PIXELS:
        raise FileError(
            f"{name} is {width} × {height} pixels, above the limit of {MAX_PIXELS // 10**6} megapixels. "
            "Crop it or scale it down."
        )


def check_value_count(name: str, count: int, advice: str = "Split it into smaller files.") -> None:
    if count > MAX_VALUES:
        raise FileError(f"{name} holds {count:,} values, above the limit of {MAX_VALUES:,}. {advice}")


def check_sinogram_size(name: str, views: int, columns: int) -> None:
    if views > MAX_VIEWS or columns > MAX_COLUMNS:
        raise FileError(
            f"{name} has {views:,} views of {columns:,} columns, above the limit of {MAX_VIEWS:,} views of "
            f"{MAX_COLUMNS:,} columns. Bin the detector or drop views."
        )


def check_kernel_size(name: str, height: int, width: int) -> None:
    if max(height, width) > MAX_KERNEL_SIDE:
        raise FileError(
            f"{name} is {width} × {height}, above the limit of {MAX_KERNEL_SIDE} a side for a blur kernel. "
            "Crop it to the kernel."
        )
