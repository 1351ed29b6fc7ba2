name: auto  # the best on noise of spectral, blocks and dense
megabytes: null  # the most memory for its weights; null is 256
