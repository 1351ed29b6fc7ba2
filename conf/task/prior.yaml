# @package _global_
# Trains the learned prior on generated pictures, in place of a map.
defaults:
  - override /model: prior/denoiser
  - override /recipe: prior
  - override /eval: none

task: prior
operator: null
sigma: null
gamma: null
metric: val/loss
trainer:
  gradient_clip_val: 1.0
