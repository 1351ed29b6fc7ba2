defaults:
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

runs: []  # filled from the command line
output: null  # null is DIR/report for one DIR, and outputs/report for several
# Also set our figures beside the published ones. That takes only runs of the published deblur, sr or xct, at its
# size, with sigma 0.01 and gamma 0.05. The table says where their test set or MACE departs.
published: false

hydra:
  run: {dir: .}
  sweep: {dir: "outputs/report/${now:%Y-%m-%d_%H-%M-%S}", subdir: .}
  output_subdir: null
  help:
    template: |
      ppm report DIR... [key=value ...]    makes one table of all the runs in and below each DIR

      $CONFIG
