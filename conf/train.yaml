defaults:
  - _self_
  - model: drunet_small
  - operator: deblur
  - recipe: quick
  - loss: null
  - optimizer: null
  - schedule: null
  - eval: samples
  - prior: bm3d
  - logger: csv
  - callbacks: none
  - launcher: local
  - sweep: null
  - task: map
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

sigma: 0.01   # the noise in y; or a range, as [0.002,0.01], to train one map for all of it
gamma: 0.05   # how far the map may move from v; or a range
seed: 0
loss: auto       # published, energy, or your own _target_; auto takes the recipe's
optimizer: null  # your own _target_; null is Adam
schedule: null   # your own _target_; null is a warm-up and a cosine
init: null       # a run or model file whose weights training starts from
name: null    # labels folders and tables; null takes the operator's config name

output: null  # the folder of the run or sweep; null takes hydra.run.dir or hydra.sweep.dir
resume: null  # a run's folder, or a checkpoint
trust: false  # let a resumed run import the code that its config names
metric: eval/ppm/mace_nrmse_gt  # what a job returns to a sweeper that searches

trainer:
  accelerator: auto  # cpu or cuda
  devices: auto      # per node; auto is one for each task that Slurm or torchrun started, or else one
  precision: auto    # bf16 or float32; auto takes bf16 where the hardware has it
  channels_last: true
  compile: false
  micro_batch: auto  # the most samples in one backward pass
  gradient_clip_val: null  # the largest norm of a step's gradient
  checkpoint_seconds: 120

hydra:
  run:
    dir: outputs/${name}_${now:%Y-%m-%d_%H-%M-%S_%f}
  sweep:
    dir: outputs/sweep_${now:%Y-%m-%d_%H-%M-%S_%f}
    subdir: ""  # empty names each job's folder after its values
  output_subdir: null  # Hydra would write its record before we could refuse to overwrite a run
  job:
    name: ppm
  help:
    template: |
      ppm train [-m] [key=value ...]    trains a map on noise, then evaluates it; -m sweeps over key=a,b,c

      Groups, chosen as in operator=xct or +experiment=published_xct:

      $APP_CONFIG_GROUPS
      Keys, set as in recipe.steps=500:

      $CONFIG
