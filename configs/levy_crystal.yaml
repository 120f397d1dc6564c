# Model IV's crystal, of particles that also make Levy flights. Those melt it.
#
#   dkrun sweep levy_crystal.yaml
#   dkrun plot levy_crystal.h5 --quantity power

model:
  name: custom
  diffusivity: 5e-4
  pair_potential: "0.2944*exp(-(r/0.1)**3)"
  levy: {index: 1, coefficient: c}
  parameters: {c: 0.014}

framework: [particles, dk, deterministic]
N: 5900
scheme: lattice                 # a cell holds only two particles

grid:
  shape: [56, 48]
  length: [0.583, 0.505]        # sixteen clusters fit

initial:
  kind: uniform
  perturbation: 0.05

time:
  end: 250

realizations: 3
seed: 1

output:
  snapshots: 2

sweep:
  parameters:
    model.parameters.c: {from: 0.014, to: 0.022, step: 0.002}
