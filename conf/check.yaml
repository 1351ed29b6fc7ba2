defaults:
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

accelerator: auto  # or cpu, cuda. With cuda, or in a Slurm job that holds GPUs, having none is a failure

hydra:
  run: {dir: .}
  sweep: {dir: "outputs/check/${now:%Y-%m-%d_%H-%M-%S}", subdir: .}
  output_subdir: null
  help:
    template: |
      ppm check [key=value ...]    tests this machine, and contacts no server

      It prints the versions, each device or why CUDA is unusable, and the mode in which W&B would start. Then it trains
      a small DRUNet for 12 steps at 16 x 16, for deblurring and, with ASTRA, for CT. Its status is 1 unless these pass:

        train    The Res-NRMSE falls by a tenth, and the gradient on the same noise is within 0.1 % of the CPU's.
        resume   From a checkpoint halfway, the weights move as in the unbroken run: exactly on a CPU, to 10 % on a GPU.
        solve    An answer certified to 0.1 % is within 0.11 % of the CPU's float64 reference.

      $CONFIG
