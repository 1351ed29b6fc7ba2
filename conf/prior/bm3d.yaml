name: bm3d  # its package allows only non-commercial use, and has no build for Linux on ARM
sigma: null  # the noise level it removes; null is gamma
stride: ${oc.select:eval.bm3d_stride,3}  # pixels between reference blocks
