# @package operator
shape: null
angles: null
angle_unit: null
center: null
circle: null  # null confines the slice to the circle that every view sees, if the object lies within it
