# @package _global_
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      sigma: 0.002,0.005,0.01
      gamma: 0.03,0.05,0.08
