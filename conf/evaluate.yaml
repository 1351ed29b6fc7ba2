defaults:
  - eval: samples
  - prior: bm3d
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

run: null  # the folder of a finished run
output: null  # where the results go; null is the run's folder
seed: null  # of the measurement noise; null is the run's
accelerator: auto  # or cpu, cuda
trust: false  # import and call the operator of your own that the run's config names

hydra:
  run: {dir: .}
  sweep: {dir: "outputs/evaluate/${now:%Y-%m-%d_%H-%M-%S}", subdir: .}
  output_subdir: null
