name: drunet
# null keeps the network's own value, or the recipe's
widths: null
blocks: null
padding: null
normalize: null
