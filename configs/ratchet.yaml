# A flashing ratchet: a lopsided potential that is switched on and off drives a current.
#
#   dkrun simulate ratchet.yaml
#   dkrun plot ratchet.h5
#   dkrun plot ratchet.h5 --kind observed
#
# The force averages to zero over the ring, yet the particles move towards higher x.

model:
  name: custom
  diffusivity: 1
  external_potential: "U*(sin(2*pi*x) + sin(4*pi*x)/4) * (cos(2*pi*f*t) > 0)"
  parameters: {U: 5, f: 10}     # the potential's strength, and the flashes per unit of time

framework: [particles, dk, deterministic]
N: 500

grid:
  shape: [48]

time:
  end: 1.2

realizations: 16
seed: 1

output:
  currents:
    J: {along: [1]}             # ∫j dx, which for a mass of 1 is the particles' mean velocity
  measure: [flux]
  samples: 241
  average_from: 0.2             # the window holds ten whole periods
