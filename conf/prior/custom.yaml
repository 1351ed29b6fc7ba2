name: custom
sigma: null  # the noise level it removes; null is gamma
denoiser:  # called as denoiser(x, sigma); add its arguments with +prior.denoiser.NAME=VALUE
  _target_: ???  # a class, or a function that returns the denoiser
  _partial_: false  # true if _target_ is itself the function denoiser(x, sigma)
