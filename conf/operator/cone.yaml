_target_: ppm.operators.ConeBeam
shape: [1, 32, 32, 32]
angles: 48              # a count over 360 degrees, a list in radians, or a file
source_distance: 96     # from the rotation axis, in voxels
detector_distance: 96
detector_spacing: 2.0   # one number, or [height, width] of a cell
detectors: null         # [rows, columns]; null covers the volume
center: null            # the detector column of the rotation axis; null is the middle
center_row: null        # the detector row that is level with the source; null is the middle
axis_offset: 0.0        # of the axis from the source's perpendicular on the detector
normalize: true
