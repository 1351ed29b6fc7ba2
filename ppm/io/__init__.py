"""Pictures, blur kernels, angles and scans, as people have them.

A file that cannot be read raises a ``ValueError`` that names it. A doubt that does not stop the reading, such as a
suffix that belies the contents, is a ``UserWarning``.
"""

from ppm.io.angles import read_angles
from ppm.io.folders import is_image_name, list_images
from ppm.io.images import read_image, read_stack
from ppm.io.kernels import read_kernel
from ppm.io.scans import Scan, ScanFile, open_scan, read_scan
from ppm.io.writing import write_image

__all__ = [
    "Scan",
    "ScanFile",
    "is_image_name",
    "list_images",
    "open_scan",
    "read_angles",
    "read_image",
    "read_kernel",
    "read_scan",
    "read_stack",
    "write_image",
]
