name: drunet_small  # a U-Net that is small enough to train on a CPU
# null keeps the network's own value, or the recipe's
widths: null  # the features at each scale
blocks: null  # residual blocks at each scale
padding: null  # of the convolutions, such as zeros
normalize: null  # whether the network's input is scaled
