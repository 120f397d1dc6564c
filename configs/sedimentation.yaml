# A custom model: particles settle under gravity into the Boltzmann profile.
#
#   dkrun simulate sedimentation.yaml
#   dkrun plot sedimentation.h5
#
# The steady density is proportional to exp(-U/D), here exp(-4x).

model:
  name: custom
  diffusivity: "D"              # a formula of x, y, z, t, rho and rho_G
  external_potential: "g * x"   # a formula of x, y, z and t; the floor is at x = 0
  parameters: {D: 0.25, g: 1}

framework: [particles, dk, deterministic]
N: 10000

grid:
  shape: [50]
  boundary: reflecting

time:
  end: 10                       # the profile settles in about one time unit

seed: 1

output:
  samples: 501
  average_from: 3
