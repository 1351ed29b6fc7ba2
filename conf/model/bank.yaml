name: bank  # for an operator that varies over the image or the detector
# null keeps the network's own choice
side: null  # image or measurement
windows: null
modes: null
both_sides: null
