"""Training a map on noise. ``ppm.fit`` is the public way in; importing this package alone loads no Lightning."""
