early_stopping:
  _target_: pytorch_lightning.callbacks.EarlyStopping
  monitor: val/res_nrmse  # val/loss sits on a floor, the posterior variance
  patience: 10            # epochs
  min_delta: 0.0
