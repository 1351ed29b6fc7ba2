defaults:
  - optional operator: auto  # deblur, camera, sr, xct, fan or cone; auto is that of run, or xct for HDF5, MRC and MATLAB files
  - optional measured: ${operator}
  - prior: learned
  - launcher: local
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

input: null       # a file or a folder
output: null      # a file or a folder; null is NAME-reconstructed, beside the input
overwrite: false
report: false     # true writes OUTPUT.html, a page that shows what was done

sigma: null       # the noise, in the data's units; null estimates it
noise: auto       # white, or poisson for photon noise; auto takes that where the data show it
gamma: null       # how far the data step may move, in the result's units; null chooses it
strength: 1.0     # above 1 is smoother, below 1 sharper and noisier
iterations: null  # of MACE; null stops when the picture has settled
nonnegative: false
sky: true         # under points of light, as stars, the darkest of the sky is a floor
device: auto      # or cpu, cuda
samples: null     # 16 writes the mean of so many samples of the posterior, and their standard deviation as OUTPUT-std.tif
seed: 0           # of those samples

# The data step
steps: null           # refinement steps in each iteration; null suits the operator
tol: null             # or refine until the Res-NRMSE is certainly at most this
# The map's network, as in model=spectral; null takes the best that is quick to set up.
model: ${oc.select:network,null}
training_steps: null  # null trains the map only where a long volume earns that back
cache: auto           # a folder for maps; auto is ~/.cache/deep-ppm, null is none
run: null             # take the map and the operator from this run of ppm train, or from a model file

# Scans
data: auto        # counts, transmission or integrals
flat: null        # a file or folder of flat fields, or their level as a number
dark: null
rows: null        # detector rows, as 5 or 0:16; null is all
direction: auto   # given, or reversed to negate the angles; auto stops at a fan that turns the other way
bin: 1            # for a cone, average squares of so many detector cells, for a quick look
view_step: 1      # use every n-th view
stack: null       # whether the pages of a stack, or the files of a folder, are projections or sinograms
transpose: null   # true if views are columns; null is false, but checked against the data
weights: null     # weight counts by their photons; null does where that varies much
block_rows: null  # detector rows that are solved and saved together; null suits the size
jobs: null        # with launcher=slurm_a100, the size of the array; null is nodes × gpus, or else 16

# Corrections of a scan. Each is made only where the data show its defect.
dead_pixels: true
zingers: true
rings: true
air: true          # a level that the flat field or a changing beam leaves in the air
wide_object: true  # an object wider than the detector
offset_axis: true  # a full turn with the axis near the detector's end

hydra:
  run: {dir: .}
  sweep: {dir: "outputs/reconstruct/${now:%Y-%m-%d_%H-%M-%S}", subdir: .}
  output_subdir: null
  job: {name: ppm-reconstruct}
  help:
    template: |
      ppm reconstruct input=FILE_OR_FOLDER operator=deblur|camera|sr|xct|fan|cone [output=...] [prior=learned|bm3d|tv] [key=value ...]

        ppm reconstruct input=photo.jpg operator=deblur operator.kernel=shake.png output=sharp.png
        ppm reconstruct input=small.png operator=sr operator.factor=2 output=large.png
        ppm reconstruct input=scan.h5 output=slices.tif
        ppm reconstruct input=part.xtekct bin=4
        ppm reconstruct input=projections/ operator=xct launcher=slurm_a100
        ppm reconstruct input=sinogram.tif operator=xct operator.angles=0:360 operator.center=295.5

      Keys (add operator=... before --help to see an operator's):

      $CONFIG
