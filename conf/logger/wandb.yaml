name: wandb  # as well as metrics.csv
project: deep-ppm
entity: null
group: null  # null takes the name of the sweep's folder
mode: auto   # online or offline; auto follows WANDB_MODE, and is otherwise offline if there is no key
