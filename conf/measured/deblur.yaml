# @package operator
# Each file here turns the operator of the same name, as `ppm train` has it, into one that suits a measured file.
kernel: {size: null}  # null is 6 std + 1
kernel_index: null    # which kernel, from 0, of a file that holds several
kernel_as_is: false   # true leaves a background under the kernel, a centre on its corner, and the way it is turned
light: auto           # linear for a camera's blur, encoded for a program's; auto tries both on clipped lamps
shape: null
boundary: valid
