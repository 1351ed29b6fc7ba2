# @package _global_
task: map
