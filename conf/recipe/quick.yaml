# Minutes on a laptop. auto takes the value from the `recipe` of the network's class, as ppm.fit does.
name: quick
steps: auto
epochs: null
noise: auto  # white or coloured
pool: auto  # how many samples loss=error solves and goes round; null solves each afresh
batch: auto
patch: auto  # null trains on the whole operator
learning_rate: auto
final_learning_rate: auto
warmup_epochs: auto
beta2: auto
samples_per_epoch: auto
validation_samples: auto
reference_samples: auto
drunet: {}
