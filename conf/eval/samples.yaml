# Images that ship inside our dependencies, with MACE cut down to about a minute on two cores.
defaults: [common/protocol, _self_]

name: samples
images: null
mace_images: auto  # as many as hold the values of one 256 × 256 colour picture
mace_methods: [analytic, cg, gd, ppm, ppm_warm, cg_warm]
bm3d_stride: 5
