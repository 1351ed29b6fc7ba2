# @package _global_
# The published recipe.
defaults:
  - override /model: drunet

loss: published
recipe:
  # The publication leaves these open, so they are our choices: the rate changes at every step and starts at 1e-6,
  # an epoch is 104 batches of 96 and one of 16, and the precision is float32. recipe=quick explains the keys.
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
  drunet: {padding: zeros, normalize: false}  # zero padding, and an unscaled input
trainer:
  precision: float32
