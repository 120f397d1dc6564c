# A quick sweep: model IV's crystal melts at a higher D_tilde than it forms.
#
#   dkrun sweep hysteresis.yaml
#   dkrun plot hysteresis.h5
#   dkrun export hysteresis.h5
#
# The box holds 16 clusters, at the density of 20000 particles in the paper's unit box.

model:
  name: soft_core
  D_tilde: 0.074                # the sweep replaces this; `dkrun simulate` runs it

framework: [dk, deterministic]  # add particles to compare all three
N: 5900

grid:
  shape: [56, 48]
  length: [0.583, 0.505]        # fits a hexagonal lattice of the pattern's wavelength

time:
  end: 250                      # at each point

seed: 1

output:
  snapshots: 2
  samples: 41

sweep:
  parameters:                   # any numeric key; several give their product
    model.D_tilde: {from: 0.074, to: 0.102, step: 0.004}
  branches: [fresh, up]         # from the uniform state, and from the last point's crystal
