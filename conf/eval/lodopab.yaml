# Evenly spaced slices of LoDoPaB's test split. Set root to ground_truth_test.zip or its unpacked folder.
defaults: [common/protocol, _self_]

name: lodopab
images: 28
