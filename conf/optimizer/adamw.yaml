# Called with the weights, and with lr=recipe.learning_rate unless lr is set here.
_target_: torch.optim.AdamW
weight_decay: 0.01
