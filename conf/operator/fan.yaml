_target_: ppm.operators.FanBeam
shape: [1, 128, 128]  # channels, height, width
angles: 120             # a count over 360 degrees, a list in radians, or a file
source_distance: 256    # from the rotation axis, in pixels
detector_distance: 256
detector_spacing: 2.0
detectors: null         # null covers the image
center: null            # the detector column of the rotation axis; null is the middle
normalize: true
backend: auto
