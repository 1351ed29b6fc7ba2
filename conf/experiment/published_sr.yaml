# @package _global_
# The published super-resolution experiment: ppm train +experiment=published_sr eval.root=DIV2K
defaults:
  - override /operator: sr
  - override /recipe: paper
  - override /eval: div2k
  - override /prior: bm3d

sigma: 0.01
gamma: 0.05
