# @package _global_
loss: auto
