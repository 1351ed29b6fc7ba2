"""Training the learned prior on generated pictures: ``ppm train task=prior``."""
