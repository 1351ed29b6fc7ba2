"""From an operator and a measurement to an image, choosing whatever is not given."""
