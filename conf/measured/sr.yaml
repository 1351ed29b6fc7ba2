# @package operator
kernel: {size: null, std: null}  # null is half the factor
kernel_index: null
kernel_as_is: false
shape: null
boundary: valid
