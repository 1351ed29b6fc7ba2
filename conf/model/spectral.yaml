name: spectral  # a linear network; where it is exact after set-up, training is skipped
