name: bm3d
sigma: null  # the noise level it removes; null is gamma
stride: ${oc.select:eval.bm3d_stride,3}  # pixels between reference blocks
