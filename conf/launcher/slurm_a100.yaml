# @package _global_
defaults:
  - override /hydra/launcher: submitit_slurm

launcher:
  # Any other option of hydra-submitit-launcher is under hydra.launcher, as in hydra.launcher.qos=long.
  name: slurm_a100
  partition: null  # null is the cluster's default
  account: null  # null is the cluster's default
  constraint: null  # such as a100, where one partition holds several kinds of GPU
  gpus: 1  # per node; each gets one task and 8 CPUs, and the node 64 GB
  nodes: 1
  minutes: 240  # the time limit of one attempt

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
