"""Pages that stay on the disk until a window of them is asked for."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ppm.io.folders import list_images
from ppm.io.images import read_pictures
from ppm.io.limits import MAX_VIEWS, check_picture_size
from ppm.io.opening import FileError, decoding, format_of_contents, npy_shape, opened, require_real
from ppm.io.picture import Picture
from ppm.io.tiff import open_tiff, tiff_picture, tiff_pixel_size

Window = tuple[slice, slice]
WHOLE: Window = (slice(None), slice(None))


@dataclass(frozen=True)
class Stack:
    """Grey pages of one size.

    Attributes:
        shape: (page, height, width).
        read: From the numbers of some pages and a window, to that window of each in turn.
        files: Every file that holds a part of it.
        packed: Whether a small window costs as much to read as a whole page.
        pixel_size: In metres, if the pictures have one.
    """

    name: str
    shape: tuple[int, ...]
    read: Callable[[Sequence[int], Window], Iterator[np.ndarray]]
    files: tuple[Path, ...] = ()
    packed: bool = False
    pixel_size: float | None = None

    def only(self, chosen: Sequence[int]) -> "Stack":
        """The stack of these pages."""
        return replace(
            self,
            shape=(len(chosen), *self.shape[1:]),
            read=lambda pages, window: self.read([chosen[page] for page in pages], window),
        )

    def flipped(self, upside_down: bool, mirrored: bool) -> "Stack":
        """The stack with each page reversed along its height, its width, or both."""
        flips = (upside_down, mirrored)

        def read(pages: Sequence[int], window: Window) -> Iterator[np.ndarray]:
            rows, columns = (
                _from_the_end(part, side) if flip else part
                for part, side, flip in zip(window, self.shape[1:], flips, strict=True)
            )
            return (np.flip(page, tuple(np.flatnonzero(flips))) for page in self.read(pages, (rows, columns)))

        return replace(self, read=read) if any(flips) else self


def _from_the_end(part: slice, length: int) -> slice:
    """The same places counted from the other end, rising, as HDF5 needs them."""
    places = range(length)[part]
    return slice(length - 1 - places[-1], length - places[0], places.step)


def as_pages(shape: tuple[int, ...], name: str) -> tuple[int, ...]:
    """``shape`` with three axes."""
    if len(shape) > 3 or not shape or 0 in shape:
        raise FileError(f"{name} has shape {shape}, which is neither a sinogram nor a stack.")
    return (1, 1, *shape)[-3:]


def stack_in_memory(array: np.ndarray, name: str, path: Path) -> Stack:
    array = array.reshape(as_pages(array.shape, name))
    return Stack(name, array.shape, lambda pages, window: (array[page][window] for page in pages), (path,))


def mapped_stack(array: np.memmap, name: str) -> Stack:
    """The stack in the file that ``array`` maps."""
    require_real(name, array.dtype)
    path, dtype, offset, shape = Path(str(array.filename)), array.dtype, array.offset, as_pages(array.shape, name)
    columns_first = not array.flags.c_contiguous

    def read(pages: Sequence[int], window: Window) -> Iterator[np.ndarray]:
        with decoding(name, "an array"), path.open("rb") as file:
            for page in pages:
                # Mapped anew each time, for what a mapping has touched counts as our memory while it lives.
                yield np.array(np.memmap(file, dtype, "r", offset, shape, "F" if columns_first else "C")[page][window])

    return Stack(name, shape, read, (path,))


def open_stack(path: Path) -> Stack:
    """The pages of a .npy or picture file, or of all the pictures in a folder."""
    if path.is_dir():
        return joined_stack(list_images(path), str(path))
    with opened(path) as (file, name):
        kind = format_of_contents(file)
        if kind == "NumPy":
            with decoding(name, kind):
                as_pages(npy_shape(file, name), name)
                return mapped_stack(np.load(path, mmap_mode="r", allow_pickle=False), name)
        if kind != "TIFF":
            return stack_in_memory(np.stack([_grey(picture, name) for picture in read_pictures(file)]), name, path)
        with decoding(name, kind), open_tiff(file, name) as pages:
            if len({page.shape for page in pages}) > 1:
                raise FileError(f"The pages of {name} differ in size, so they are not one scan.")
            if len(pages) == 1 and pages[0].axes == "SYX":  # how tifffile saves a stack of three or four
                return stack_in_memory(pages[0].asarray(), name, path)
            sides = (pages[0].imagelength, pages[0].imagewidth)
            turned = pages[0].tags.valueof("Orientation") in (5, 6, 7, 8)
            shape = (len(pages), *sides[:: -1 if turned else 1])
            size = tiff_pixel_size(pages[0])

    def read(chosen: Sequence[int], window: Window) -> Iterator[np.ndarray]:
        with opened(path) as (file, _), decoding(name, "TIFF"), open_tiff(file, name) as pages:
            for page in chosen:
                yield _grey(tiff_picture(pages[page], name, as_stored=True), name)[window]

    return Stack(name, shape, read, (path,), packed=True, pixel_size=size and size[1])


def joined_stack(files: Sequence[Path], name: str, *, one_page_each: bool = False) -> Stack:
    """The pages of several files in turn. With ``one_page_each`` only the first is opened before it is read."""
    first = open_stack(files[0])
    check_picture_size(first.name, *first.shape[1:])
    counts = [1 if one_page_each else open_stack(file).shape[0] for file in files]
    places = [(file, count, page) for file, count in zip(files, counts, strict=True) for page in range(count)]
    sides, model = first.shape[1:], files[0].name

    def read(pages: Sequence[int], window: Window) -> Iterator[np.ndarray]:
        for file, count, page in (places[page] for page in pages):
            stack = open_stack(file)
            if stack.shape != (count, *sides):
                raise FileError(
                    f"{file} has shape {stack.shape}, unlike {model} with {(count, *sides)}, so they are not one scan. "
                    "Move it out of the folder."
                )
            yield from stack.read([page], window)

    return Stack(name, (len(places), *sides), read, tuple(files), packed=True, pixel_size=first.pixel_size)


def mean_page(stack: Stack, window: Window = WHOLE) -> np.ndarray:
    check_picture_size(stack.name, *stack.shape[1:])
    if stack.shape[0] > MAX_VIEWS:
        raise FileError(f"{stack.name} has {stack.shape[0]:,} frames, above the limit of {MAX_VIEWS:,}. Drop some.")
    total = np.zeros(())
    for page in stack.read(range(stack.shape[0]), window):
        total = total + page.astype(np.float64)
    return total / stack.shape[0]


def _grey(picture: Picture, name: str) -> np.ndarray:
    if (picture.samples[..., 1:] != picture.samples[..., :1]).any():
        raise FileError(f"{name} is a colour picture, but a scan has one value for each pixel.")
    return picture.samples[..., 0]
