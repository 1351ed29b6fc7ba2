# @package _global_
loss: published
