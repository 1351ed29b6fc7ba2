"""Training the learned prior on generated pictures. Run it with ``python -m ppm.training.prior``."""
