# Model IV: particles that repel softly freeze into a crystal of clusters.
#
#   dkrun simulate soft_core.yaml
#   dkrun plot soft_core.h5
#
# Without noise the uniform state is unstable below D_tilde = 0.0823.

model:
  name: soft_core               # pair potential proportional to exp(-(r/R)^alpha)
  D_tilde: 0.07                 # diffusion relative to repulsion
  R: 0.1
  alpha: 3

framework: [particles, dk, deterministic]   # one, or a list to compare
N: 20000                        # particles; the paper also uses 10000

grid:
  shape: [100, 100]
  length: 1.0
  boundary: periodic

time:
  end: 300                      # in the paper's rescaled time
  dt: auto                      # or a number, or {particles: 0.01, dk: auto}

initial:
  kind: uniform
  perturbation: 1e-3            # relative white noise, from which the deterministic pattern grows

seed: 1                         # leave it out to draw one

output:
  snapshots: 11                 # full states kept
  samples: 101                  # times at which the structure function is measured
  average_from: 200             # averages use the samples from here on
