name: tv  # total variation
sigma: null  # the noise level it removes; null is gamma
strength: 0.75  # its weight is strength × sigma × √channels
iterations: 20  # of its own solver, in each call
