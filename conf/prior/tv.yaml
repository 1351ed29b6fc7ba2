name: tv
sigma: null  # the noise level it removes; null is gamma
strength: 0.75
iterations: 20
