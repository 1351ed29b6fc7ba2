"""Hydra configs, shipped as the package ``ppm.conf``."""
