# @package _global_
# Searches σ and γ for the least `metric`. It needs the extra: pip install ".[optuna]"
defaults:
  - override /hydra/sweeper: optuna
  - override /hydra/sweeper/sampler: short_tpe

eval:
  sigma: 0.01  # the noise of the test measurements; if it followed σ, the smallest σ would always win

hydra:
  mode: MULTIRUN
  sweeper:
    direction: minimize
    n_trials: 20
    n_jobs: 4  # trials in each batch, which a launcher runs side by side; each batch learns from those before it
    max_failure_rate: 1.0
    # With storage=sqlite:///search.db, a search with other settings gets a study of its own, unless study_name is set.
    sampler:
      seed: 0  # so that the same command finds its finished trials again
    params:
      sigma: tag(log, interval(0.002, 0.05))
      gamma: tag(log, interval(0.01, 0.2))
