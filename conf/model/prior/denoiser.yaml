# @package model
name: denoiser  # the learned prior's network, for task=prior
widths: [32, 64, 96]  # features at 1/2, 1/4, … of the picture's size
