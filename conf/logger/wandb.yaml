name: wandb  # as well as metrics.csv
project: ${oc.env:WANDB_PROJECT,deep-ppm}
entity: ${oc.env:WANDB_ENTITY,null}  # null is your default
group: ${oc.env:WANDB_RUN_GROUP,null}  # null takes the name of the sweep's folder
run_name: ${oc.env:WANDB_NAME,null}  # null takes the name of the job's folder
tags: null  # as [ablation,ct]; add any other argument of wandb.init as in +logger.job_type=search
notes: null
mode: auto  # online or offline; auto follows WANDB_MODE, and is otherwise offline if there is no key
