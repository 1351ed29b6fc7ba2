# @package operator
kernel: {size: null, std: null}  # null is half the factor
kernel_index: null
shape: null
boundary: valid
