name: drunet  # the published U-Net
# null keeps the network's own value, or the recipe's
widths: null  # the features at each scale
blocks: null  # residual blocks at each scale
padding: null  # of the convolutions, such as zeros
normalize: null  # whether the network's input is scaled
