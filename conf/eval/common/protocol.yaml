# @package eval
# What every test set shares.

root: null  # the test set's folder or zip file
sigma: null  # the noise of the test measurements; null is the map's. Fix it in a search over sigma
# Compared in single calls. The reference and ppm always take part.
methods: [analytic, cg, gd, ppm, ppm_refined]
mace_methods: [analytic, cg, gd, ppm, ppm_refined, ppm_warm, cg_warm]  # compared in MACE
mace_images: null  # how many of the first images go through MACE; null is all, and 0 leaves MACE out
mace_iterations: 10  # each calls the prior once for every image and method
mace_rho: 0.5  # the step of MACE's Mann iteration
mace_data_weight: 0.5  # the weight of the data step; the prior has the rest
rtol: 1.0e-6  # the relative residual at which cg and gd stop
max_iter: 50  # their most steps
refine_tol: 0.01  # the Res-NRMSE to which ppm_refined is certified
warm_steps: 1  # steps in each call of ppm_warm and cg_warm
# Also evaluate the best weights so far during training, into evaluations/epoch_NNNN. Other devices wait meanwhile.
every_n_epochs: null  # single calls
mace_every_n_epochs: ${.every_n_epochs}  # null keeps MACE for the end
