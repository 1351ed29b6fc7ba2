name: drunet_small
# null keeps the network's own value, or the recipe's
widths: null
blocks: null
padding: null
normalize: null
