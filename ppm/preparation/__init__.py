"""Raw data made ready for reconstruction, as pure functions."""
