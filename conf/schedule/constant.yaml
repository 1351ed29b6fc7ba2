# Called with the optimiser. It moves on at every step.
_target_: torch.optim.lr_scheduler.ConstantLR
factor: 1.0
