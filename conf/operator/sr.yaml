_target_: ppm.operators.SuperResolution
kernel: {_target_: ppm.operators.gaussian_kernel, size: 13, std: 2.0}  # or a file
factor: 4
shape: [3, 256, 256]
boundary: circular  # or valid, which does not wrap around
