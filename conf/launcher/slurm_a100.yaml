# @package _global_
defaults:
  - override /hydra/launcher: submitit_slurm

launcher:
  name: slurm_a100
  partition: null  # the cluster's default
  account: null
  constraint: null  # such as a100, where one partition holds several kinds of GPU
  gpus: 1  # per node
  nodes: 1
  minutes: 240

hydra:
  launcher:
    partition: ${launcher.partition}
    account: ${launcher.account}
    constraint: ${launcher.constraint}
    gpus_per_node: ${launcher.gpus}
    tasks_per_node: ${launcher.gpus}
    nodes: ${launcher.nodes}
    timeout_min: ${launcher.minutes}
    cpus_per_task: 8
    mem_gb: 64
    signal_delay_s: 120
    max_num_timeout: 100  # the default of 0 never requeues
    additional_parameters: {requeue: true}  # after pre-emption, whatever the cluster's default
