_target_: ppm.operators.ParallelBeam
shape: [1, 128, 128]  # channels, height, width
angles: 60       # a count over 180 degrees, a list in radians, or a file
detectors: null  # null covers the diagonal
center: null     # the detector column of the rotation axis; null is the middle
normalize: true
backend: auto
