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

sigma: 0.01  # the noise in y; a range, as [0.002,0.01], trains one map for all of it
gamma: 0.05  # how far the map may move from v; it may be a range too
seed: 0  # fixes the first weights, the training noise and the test measurements
loss: auto  # published, energy, error, or your own _target_; auto takes the recipe's
optimizer: null  # adamw, or your own _target_; null is Adam
schedule: null  # constant, or your own _target_; null is a warm-up and a cosine
init: null  # a run or model file whose weights training starts from
name: null  # labels folders and tables; null takes the operator's config name

output: null  # the folder of the run or sweep; null takes hydra.run.dir or hydra.sweep.dir
resume: null  # a run's folder, or a checkpoint
trust: false  # let a resumed run import the code that its config names
# What a search minimises: eval/METHOD/COLUMN for a cell of the results, or val/res_nrmse or val/loss, which the
# best weights score on noise and which need no evaluation.
metric: eval/ppm/mace_nrmse_gt

trainer:
  accelerator: auto  # cpu or cuda; auto takes a GPU if one works, and needs one if the job asked for it
  devices: auto  # per node; auto is one for each task that Slurm or torchrun started, or else one
  # Of a DRUNet's training steps. Operators, references and validation always run in full precision.
  # auto is bf16 on GPUs from Ampere on and CPUs with AVX-512 BF16, unless σ/γ is below ‖A‖/7, where it costs accuracy.
  precision: auto  # bf16 or float32
  channels_last: true  # the memory layout of the convolutions
  compile: false  # torch.compile for the network
  # The most samples in one backward pass. The gradients of a larger batch are accumulated.
  micro_batch: auto  # auto lets the activations take 60 % of a GPU, or 1 GiB on a CPU
  gradient_clip_val: null  # the largest norm of a step's gradient
  checkpoint_seconds: 120  # the time between checkpoints within an epoch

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
