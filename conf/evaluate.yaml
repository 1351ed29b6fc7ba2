defaults:
  - eval: samples
  - prior: bm3d
  - logger: csv
  - launcher: local
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

run: null  # the folder of a finished run, or a folder with runs below it
# Where sigma/gamma is outside the map's range, the row ppm is refined to 1 % and marked with a dagger.
sigma: null  # null is the run's, or the middle of its range
gamma: null  # likewise
# Where the results go, with a folder for each of several jobs. null is the run's folder or, for a job with its own
# sigma, gamma or swept key, one below RUN/pairs.
output: null
seed: null  # of the measurement noise; null is the run's
accelerator: auto  # or cpu, cuda; each job uses one device
trust: false  # let the run import the code that its config names, such as your own operator

hydra:
  run: {dir: .}
  sweep: {dir: "outputs/evaluate/${now:%Y-%m-%d_%H-%M-%S}", subdir: .}
  output_subdir: null
  job: {name: ppm-evaluate}
  help:
    template: |
      ppm evaluate [-m] run=RUN [key=value ...]    tests a finished run, or each run of a sweep, on images

      Choose from eval=samples|folder|div2k|lodopab, prior=bm3d|tv|learned|custom, logger=csv|wandb and
      launcher=local|slurm_a100. They start from these defaults, not from the run's.

      $CONFIG
