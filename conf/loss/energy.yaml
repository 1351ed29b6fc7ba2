# @package _global_
loss: energy
