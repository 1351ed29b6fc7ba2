# @package eval
# What every test set shares. The reference map and ppm always take part.
root: null
sigma: null  # the noise of the test measurements; null is the map's. Fix it when you search over sigma
methods: [analytic, cg, gd, ppm, ppm_refined]
mace_methods: [analytic, cg, gd, ppm, ppm_refined, ppm_warm, cg_warm]
mace_images: null  # how many of the images go through MACE; null is all, and 0 leaves MACE out
mace_iterations: 10
mace_rho: 0.5
mace_data_weight: 0.5
rtol: 1.0e-6  # of CG and gradient descent
max_iter: 50
refine_tol: 0.01  # the Res-NRMSE to which ppm_refined is certified
warm_steps: 1
every_n_epochs: null  # also run the stand-alone evaluation during training
mace_every_n_epochs: ${.every_n_epochs}
