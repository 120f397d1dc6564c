# Swimmers that slow down in a crowd separate into a dense and a dilute phase.
#
#   dkrun simulate mips.yaml
#   dkrun plot mips.h5
#
# Long waves grow where the speed falls faster than 1/rho; `dkrun check` prints the threshold.

model:
  name: custom
  diffusivity: 0.01
  speed: "v1 + (v0 - v1)*exp(-(a*rho_G)**2)"
  kernel: "exp(-r**2/(2*R**2))"
  rotational_diffusivity: 8
  parameters: {a: 1.2, v0: 3, v1: 0.5, R: 0.065}

framework: [particles, dk, deterministic]
N: 100000

grid:
  shape: [32, 32]
  headings: 8                   # the directions of the fields

initial:
  kind: formula
  density: "1 + 0.3*cos(2*pi*x)*cos(2*pi*y) - 0.3*cos(2*pi*x) - 0.3*cos(2*pi*y)"

time:
  end: 5

seed: 1
