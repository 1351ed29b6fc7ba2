# @package _global_
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      sigma: 0.002,0.005,0.01,0.02,0.05
