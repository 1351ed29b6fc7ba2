# @package operator
shape: null
angles: null
angle_unit: null
center: null
source_distance: null  # required; all three are in pixels of the slice
detector_distance: 0
detector_spacing: 1.0
