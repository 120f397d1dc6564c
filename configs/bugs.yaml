# Brownian bugs: they divide, and die of competition with those nearby, and so form clusters.
#
#   dkrun simulate bugs.yaml
#   dkrun plot bugs.h5
#
# Without noise the uniform state is unstable from b R^2/D = 185.2.

model:
  name: custom
  diffusivity: D
  kernel: "r <= R"
  reactions:                    # a model without `species` has one, called A
    A -> 2 A: b
    A -> 0: "b*rho_G"
  parameters: {b: 1, D: 4e-5, R: 0.1}

framework: [particles, dk, deterministic]   # with reactions, dk is the lattice
N: 10000

grid:
  shape: [96, 96]

initial:
  kind: uniform
  perturbation: 0.3

time:
  end: 200

seed: 1
