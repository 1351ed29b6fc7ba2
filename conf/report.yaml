# ppm report DIR...: each DIR is a run, a sweep, or any folder with runs below it.
defaults:
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

runs: []  # filled from the command line
output: null  # null is DIR/report for one DIR, and outputs/report for several
published: false  # also set our figures beside the published ones

hydra:
  run: {dir: .}
  sweep: {dir: "outputs/report/${now:%Y-%m-%d_%H-%M-%S}", subdir: .}
  output_subdir: null
