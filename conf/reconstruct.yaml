defaults:
  - optional operator: auto  # deblur, sr, xct or fan; auto is that of run, or xct for a Data Exchange file
  - optional measured: ${operator}
  - prior: bm3d
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

input: null       # a file or a folder
output: null      # a file or a folder; null is NAME-reconstructed, beside the input
overwrite: false

sigma: null       # the noise, in the data's units; null estimates it
gamma: null       # how far the data step may move, in the result's units; null chooses it
strength: 1.0     # above 1 is smoother, below 1 sharper and noisier
iterations: null  # of MACE; null suits the operator and the prior
device: auto      # or cpu, cuda

# The data step
steps: null           # refinement steps in each iteration; null suits the operator
tol: null             # or refine until the Res-NRMSE is certainly at most this
training_steps: null  # null is as many as pay off at this size
cache: auto           # a folder for maps; auto is ~/.cache/deep-ppm, null is none
run: null             # take the map from this run of ppm train, or from a model file

# Scans
data: auto        # counts or integrals
flat: null        # a file of flat fields, or their level as a number
dark: null
dead_pixels: true
rows: null        # detector rows, as 5 or 0:16; null is all
view_step: 1      # use every n-th view
stack: null       # whether a stack's pages are projections or sinograms
transpose: false  # views are columns

hydra:
  run: {dir: .}
  sweep: {dir: "outputs/reconstruct/${now:%Y-%m-%d_%H-%M-%S}", subdir: .}
  output_subdir: null
  help:
    template: |
      ppm reconstruct input=FILE_OR_FOLDER operator=deblur|sr|xct|fan [output=...] [prior=bm3d|tv] [key=value ...]

        ppm reconstruct input=photo.jpg operator=deblur operator.kernel=shake.png output=sharp.png
        ppm reconstruct input=small.png operator=sr operator.factor=2 output=large.png
        ppm reconstruct input=scan.h5 output=slices.tif
        ppm reconstruct input=sinogram.tif operator=xct operator.angles=0:360 operator.center=295.5

      Keys (add operator=... before --help to see an operator's):

      $CONFIG
