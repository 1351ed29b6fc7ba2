# @package operator
shape: null       # of a slice; null is as wide as the detector
angles: null      # a count, 0:180 without its end, 0..180 with it, a list or a file; null asks the scan
angle_unit: null  # degrees or radians
center: null      # null finds the axis
backend: auto     # fourier, or ASTRA's sparse, symmetric, matrix_free or astra_cuda; auto is fourier
