# ppm train operator=examples/inpainting.yaml model=spectral
_target_: inpainting.inpainting_operator
size: 256
missing: 0.5
