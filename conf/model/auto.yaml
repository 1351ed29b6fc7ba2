name: auto  # the best on noise of spectral, blocks, dense and bank
megabytes: null  # the most memory for its weights; null is 256
