defaults: [common/protocol, _self_]

# Images that ship inside our dependencies, with MACE cut down to about a minute on two cores.
name: samples
images: null  # the first so many; null is all
# How many images go through MACE; null is all, and 0 leaves MACE out. BM3D is slow, so auto allows 3 × 256 × 256
# pixel values in all: one colour picture of 256 × 256, or twelve grey ones of 128 × 128. It takes at least one image.
mace_images: auto
mace_methods: [analytic, cg, gd, ppm, ppm_warm, cg_warm]  # compared in MACE
bm3d_stride: 5  # quicker and a little worse than the usual 3
