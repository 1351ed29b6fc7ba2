name: gated  # for a nonlinear operator
# null keeps the network's own value
width: null
blocks: null
