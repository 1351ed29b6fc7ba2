# For task=prior: Muon, whose rate warms up, holds for steady_epochs, and falls linearly to zero.
name: prior
steps: null
epochs: 34
steady_epochs: 8
warmup_epochs: 0.2
samples_per_epoch: 3000
batch: 6
patch: 64
pictures: 2400
learning_rate: 4.0e-3
weight_decay: 0.03
validation_pictures: 64
validation_samples: 128
reference_samples: 32  # how many of those also give the gains in dB
