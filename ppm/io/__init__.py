"""Pictures, blur kernels, angles and scans, as people have them.

A file that cannot be read raises a ``ValueError`` that names it. A doubt that does not stop the reading, such as a
suffix that belies the contents, is a ``UserWarning``.
"""

from ppm.io.folders import is_image_name, list_images
from ppm.io.images import read_image, read_stack

__all__ = ["is_image_name", "list_images", "read_image", "read_stack"]
