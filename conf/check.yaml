defaults:
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

accelerator: auto  # or cpu, cuda. With cuda, or in a Slurm job that holds GPUs, having none is a failure

hydra:
  run: {dir: .}
  sweep: {dir: "outputs/check/${now:%Y-%m-%d_%H-%M-%S}", subdir: .}
  output_subdir: null
