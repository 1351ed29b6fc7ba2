# @package operator
shape: null              # a side, or [slices,height,width]; null is what the detector sees
angles: null
angle_unit: null
pixel_size: null         # of a detector cell, in mm; with it, the two distances and axis_offset are in mm too
source_distance: null    # from the axis, in voxels; required unless the file has it
detector_distance: null  # from the axis; null is the file's, or 0
detector_spacing: null   # a cell in voxels; null is the file's, or 1
