# @package _global_
task: map  # task=prior trains the learned prior instead
