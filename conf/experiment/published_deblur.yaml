# @package _global_
# The published deblurring experiment: ppm train +experiment=published_deblur eval.root=DIV2K
defaults:
  - override /operator: deblur
  - override /recipe: paper
  - override /eval: div2k
  - override /prior: bm3d

sigma: 0.01
gamma: 0.05
