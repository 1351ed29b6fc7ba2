# @package _global_
# The published recipe.
defaults:
  - override /model: drunet

loss: published
recipe:
  name: paper
  steps: null  # stops early, on the schedule of all the epochs
  epochs: 100
  noise: white
  pool: null
  batch: 96
  patch: null
  learning_rate: 1.0e-4
  final_learning_rate: 1.0e-6
  warmup_epochs: 5
  beta2: 0.999
  samples_per_epoch: 10000
  validation_samples: 1000
  reference_samples: 16
  drunet: {padding: zeros, normalize: false}
trainer:
  precision: float32
