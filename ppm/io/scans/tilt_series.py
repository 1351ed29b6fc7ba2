"""MRC tilt series, with the angles that IMOD and SerialEM keep beside them."""

import warnings
from pathlib import Path

import numpy as np

from ppm.io.angles import WrittenAngles, written_angles
from ppm.io.opening import decoding
from ppm.io.scans.contents import Contents
from ppm.io.scans.stacks import mapped_stack


def mrc_contents(path: Path) -> Contents:
    import mrcfile

    # permissive: older programs leave out the format's mark and the byte order, and mrcfile warns of each.
    with (
        decoding(str(path), "MRC"),
        warnings.catch_warnings(action="ignore"),
        mrcfile.mmap(path, permissive=True) as mrc,
    ):
        if (data := mrc.data) is None:
            raise OSError("its header does not fit its size")
        # IMOD long wrote unsigned bytes in the mode that the standard has for signed ones.
        frames = mapped_stack(
            data.view(np.uint8) if data.dtype == np.int8 and mrc.header.dmax > 127 else data, str(path)
        )

    # The refined angles come before the nominal ones, and an aligned stack shares those of the raw one.
    stems = (path.stem, path.name, path.stem.removesuffix("_ali").removesuffix("_preali"))
    beside = (path.with_name(stem + suffix) for stem in stems for suffix in (".tlt", ".rawtlt"))
    listed = next((file for file in beside if file.is_file()), None)

    def angles() -> WrittenAngles | None:
        return None if listed is None else written_angles(listed)

    return Contents(frames, "projections", angles=angles, is_centred=True, files=(listed,) if listed else ())
