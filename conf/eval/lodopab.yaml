defaults: [common/protocol, _self_]

# Slices of LoDoPaB's test split. Set root to ground_truth_test.zip or its unpacked folder.
name: lodopab
images: 28  # so many, evenly spaced; null is all
