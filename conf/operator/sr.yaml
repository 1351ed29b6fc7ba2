_target_: ppm.operators.SuperResolution
kernel: {_target_: ppm.operators.gaussian_kernel, size: 13, std: 2.0}  # or a file
factor: 4  # after the blur, every so many pixels are kept
shape: [3, 256, 256]  # channels, height, width of the large image
boundary: circular  # or valid, which does not wrap around
