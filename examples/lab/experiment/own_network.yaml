# @package _global_
# ppm train --config-dir examples/lab +experiment=own_network
defaults:
  - override /operator: xct
  - override /model: backbone
  - override /loss: huber
  - override /prior: tv

recipe: {steps: 500, learning_rate: 1.0e-2}
hydra:
  sweeper:
    params:
      sigma: 0.01,0.02
      gamma: 0.05,0.08
