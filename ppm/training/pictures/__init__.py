"""Generated pictures, on which the learned prior and the maps of nonlinear operators train."""
