# @package _global_
# Two networks, two losses and three seeds:
#   ppm train --config-dir examples/lab +experiment=ablation eval.root=SLICES output=runs/ablation
#   ppm report runs/ablation
defaults:
  - override /operator: xct
  - override /eval: folder
  - override /prior: tv

operator: {shape: [1, 32, 32], angles: 20}
recipe: {steps: 150, batch: 8, learning_rate: 1.0e-2, validation_samples: 16, reference_samples: 4}
eval: {images: null, mace_images: 4, methods: [cg], mace_methods: [cg]}
hydra:
  sweeper:
    params:
      model: drunet_small,backbone
      loss: published,huber
      seed: 0,1,2
