# A population invades a line. Noise slows Fisher's front, whose speed is 2 without it.
#
#   dkrun sweep fisher.yaml
#   dkrun plot fisher.h5
#
# Behind the front the density is 0.1, so a cell holds N/20 particles.

model:
  name: custom
  diffusivity: 1
  reactions:
    A -> 2 A: 1
    2 A -> A: 10

framework: [particles, dk, deterministic]
realizations: 16

grid:
  shape: [400]
  length: 200
  boundary: reflecting

initial:
  kind: formula
  amounts: as_written           # the formula is the density itself, and is not scaled
  density: "0.1*(x < 10)"

time:
  end: 80

seed: 1

output:
  front_threshold: 0.03
  average_from: 30

sweep:
  parameters:
    N: [50, 200, 1000, 4000]
