# Model IV's crystal, of particles that swim. Swimming melts it.
#
#   dkrun sweep active_crystal.yaml
#   dkrun plot active_crystal.h5 --quantity power

model:
  name: custom
  diffusivity: 5e-4
  pair_potential: "0.2944*exp(-(r/0.1)**3)"
  speed: v
  rotational_diffusivity: 1
  parameters: {v: 0.036}

framework: [particles, dk, deterministic]
N: 5900
scheme: lattice                 # a cell holds only two particles

grid:
  shape: [56, 48]
  length: [0.583, 0.505]        # sixteen clusters fit
  headings: 6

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
    model.parameters.v: {from: 0.036, to: 0.048, step: 0.003}
