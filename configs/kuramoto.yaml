# Kuramoto's model: noisy phases on a ring lock together above a coupling K = 2D.
#
#   dkrun sweep kuramoto.yaml
#   dkrun plot kuramoto.h5
#
# The peak of s(k) is the square of the order parameter, which solves r = I1(Kr/D)/I0(Kr/D).

model:
  name: custom
  diffusivity: 1
  pair_potential: "-K*cos(2*pi*r)"
  nearest_image: true           # r is the distance round the ring, and W need not decay
  parameters: {K: 3}

framework: [particles, dk, deterministic]
N: 1000

grid:
  shape: [64]

time:
  end: 8

seed: 1

output:
  samples: 401

sweep:
  parameters:
    model.parameters.K: {from: 1.1, to: 3.5, step: 0.2}
