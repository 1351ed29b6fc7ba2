name: dense  # the inverse, factorised whole; it needs no training
