# @package _global_
# Blur in linear light, the sRGB curve, and clipping at white.
defaults:
  - override /model: gated

operator:
  _target_: ppm.operators.Camera
  kernel: {_target_: ppm.operators.gaussian_kernel, size: 7, std: 1.0}  # or a file
  shape: [3, 256, 256]
  boundary: circular  # or valid, which does not wrap around
