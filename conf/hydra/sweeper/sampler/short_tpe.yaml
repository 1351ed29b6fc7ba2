# Optuna's TPE, for a search of few trials. For a long one, raise hydra.sweeper.sampler.n_startup_trials.
defaults: [tpe, _self_]

n_startup_trials: 4  # drawn at random, before any result is used; Optuna's own 10 would be most of the search
