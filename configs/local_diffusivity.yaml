# Model II: a front spreads with D = rho, and noise makes it run ahead.
#
#   dkrun simulate local_diffusivity.yaml
#   dkrun plot local_diffusivity.h5
#
# Without noise the density is Barenblatt's, and its front is at 0.448 at t = 0.01.

model:
  name: local_diffusivity       # D = rho^n
  n: 1

framework: [particles, dk, deterministic]   # one, or a list to compare
N: 1000                         # particles; the paper also uses 2000

grid:
  shape: [400]                  # the effect of noise goes as 1/(N*h), so it depends on the grid
  length: 2.0                   # the noisy front would reach the walls of the paper's unit box
  boundary: reflecting

time:
  start: 1e-5                   # the age of the initial profile
  end: 0.01
  dt: auto                      # follows the largest D as the peak falls

initial:
  kind: barenblatt

realizations: 300               # the front is that of the mean over these
seed: 1                         # leave it out to draw one

output:
  snapshots: 11                 # full states kept
  samples: 101                  # times at which the front is measured
  front_threshold: 0.01         # the mean density that marks the front
