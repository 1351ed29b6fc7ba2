# @package _global_
# The published CT experiment: ppm train +experiment=published_xct eval.root=LODOPAB
defaults:
  - override /operator: xct
  - override /recipe: paper
  - override /eval: lodopab
  - override /prior: bm3d

sigma: 0.01
gamma: 0.05
