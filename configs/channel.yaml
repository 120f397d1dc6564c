# A pulse spreads along a channel with Poiseuille flow: Taylor dispersion.
#
#   dkrun simulate channel.yaml
#   dkrun plot channel.h5
#
# After it has mixed across the channel, the pulse moves at the mean speed u and spreads with the
# diffusivity D + u^2/(210 D): the variance, spread - centre^2, grows at twice that.

model:
  name: custom
  diffusivity: D
  drift: ["6*u*y*(1 - y)", 0]   # a velocity: one formula of x, y, z and t for each axis
  parameters: {D: 0.25, u: 4}

framework: [particles, dk, deterministic]
N: 100000

grid:
  shape: [512, 16]
  length: [14, 1]
  origin: [-2, 0]               # the low corner
  boundary: {x: absorbing, y: reflecting}

initial:
  kind: formula
  density: "exp(-(x/0.3)**2)"

time:
  end: 1.5

seed: 1

output:
  observe: {centre: x, spread: "x**2"}
