name: learned
sigma: null  # the noise level it removes; null is gamma
weights: null  # a file from `make prior`; null is the one in the package
