# Model III: particles that move faster in a crowd form a lattice of clusters.
#
#   dkrun simulate nonlocal_diffusivity.yaml
#   dkrun plot nonlocal_diffusivity.h5
#
# Without noise the uniform state is unstable above p = 7.56; noise forms clusters sooner.

model:
  name: nonlocal_diffusivity    # D = (density within R / mean density)^p
  p: 8
  R: 0.1

framework: [particles, dk, deterministic]   # one, or a list to compare
N: 20000                        # particles; the paper also uses 10000

grid:
  shape: [128, 128]
  length: 1.0
  boundary: periodic

time:
  end: 0.08
  dt: auto                      # shrinks as the clusters raise the largest D

initial:
  kind: uniform
  perturbation: 1e-3            # relative white noise, from which the deterministic pattern grows

scheme: auto                    # `lattice` stays non-negative at this one particle per cell
seed: 1                         # leave it out to draw one

output:
  snapshots: 11                 # full states kept
  samples: 101                  # times at which the structure function is measured
  average_from: 0.06            # averages use the samples from here on
