"""``ppm reconstruct``: from a measured file, or a folder of them, to pictures or slices."""

from ppm.cli.reconstruct.command import main

__all__ = ["main"]
