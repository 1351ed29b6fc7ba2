name: blocks  # the inverse, factorised in small blocks; it needs no training
