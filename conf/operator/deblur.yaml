_target_: ppm.operators.Blur
kernel: {_target_: ppm.operators.gaussian_kernel, size: 7, std: 1.0}  # or a file
shape: [3, 256, 256]  # channels, height, width
boundary: circular  # or valid, which does not wrap around
