# Model I: free particles whose diffusivity grows with x gather where they are slow.
#
#   dkrun simulate spatial_diffusivity.yaml
#   dkrun plot spatial_diffusivity.h5
#
# The steady density is C/D(x), here 0.417/(0.1 + x).

model:
  name: spatial_diffusivity     # D = D0 + D1*x
  D0: 0.1
  D1: 1.0

framework: [particles, dk, deterministic]   # one, or a list to compare
N: 1000                         # particles; the paper also uses 2000

grid:
  shape: [300]
  length: 1.0
  boundary: reflecting

time:
  end: 4                        # the slowest mode relaxes in about 0.2
  dt: auto                      # or a number, or {particles: 1e-5, dk: auto}

initial:
  kind: uniform                 # `steady` starts from C/D(x)

seed: 1                         # leave it out to draw one

output:
  snapshots: 11                 # full states kept
  samples: 1001                 # times at which the observables are measured
  average_from: 1.5             # means and variances use the samples from here on
