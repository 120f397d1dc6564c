# A non-reciprocal mixture: foxes are drawn to prey, prey flee, and their pattern travels.
#
#   dkrun check chase.yaml
#   dkrun simulate chase.yaml
#   dkrun plot chase.h5 --kind kymograph

model:
  name: custom
  diffusivity: 0.01
  species:                      # what each one feels from the others; shares are equal by default
    prey:
      pair_potential: {prey: "e*exp(-(r/R)**4)", fox: "a*exp(-(r/R)**4)"}
    fox:
      pair_potential: {prey: "-a*exp(-(r/R)**4)", fox: "e*exp(-(r/R)**4)"}
  parameters: {e: 1.4, a: 1, R: 0.1}

framework: [particles, dk, deterministic]
N: 10000

grid:
  shape: [200]

time:
  end: 10

seed: 1

output:
  snapshots: 401
