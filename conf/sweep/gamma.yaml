# @package _global_
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      gamma: 0.01,0.02,0.05,0.1,0.2
