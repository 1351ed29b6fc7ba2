# Minutes on a laptop. auto takes the value from the `recipe` of the network's class, as ppm.fit does.
# For a range of sigma or gamma it trains longer, and a DRUNet by the energy loss.
name: quick
steps: auto  # the length of the training
epochs: null  # or this; given both, the schedule spans the epochs and stops after steps
noise: auto  # white or coloured
pool: auto  # how many samples loss=error solves and goes round; null solves each afresh
batch: auto  # samples in a step, over all devices
patch: auto  # a DRUNet or gated trains on an operator of this side, if one exists; null is whole
learning_rate: auto  # the peak
final_learning_rate: auto  # where the warm-up starts and the cosine ends
warmup_epochs: auto  # at most half of the schedule
beta2: auto  # Adam's second decay rate
samples_per_epoch: auto  # an epoch ends with a validation, and its last batch holds what is left
validation_samples: auto  # fixed noise, on which the best weights are chosen
reference_samples: auto  # how many of those are solved exactly, to log the Res-NRMSE
drunet: {}  # this recipe's defaults for the keys of a DRUNet
