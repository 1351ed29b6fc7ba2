defaults:
  - eval: samples
  - prior: bm3d
  - logger: csv
  - launcher: local
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

run: null  # the folder of a finished run, or of a sweep
sigma: null  # null is the run's, or the middle of its range
gamma: null
output: null  # where the results go; null is the run's folder or, given sigma, gamma or a sweep, one below RUN/pairs
seed: null  # of the measurement noise; null is the run's
accelerator: auto  # or cpu, cuda
trust: false  # import and call the operator of your own that the run's config names

hydra:
  run: {dir: .}
  sweep: {dir: "outputs/evaluate/${now:%Y-%m-%d_%H-%M-%S}", subdir: .}
  output_subdir: null
  job: {name: ppm-evaluate}
