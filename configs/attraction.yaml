# A custom model: an attraction gathers the particles into one cluster, past a threshold.
#
#   dkrun check attraction.yaml
#   dkrun sweep attraction.yaml
#   dkrun plot attraction.h5
#
# Linear theory puts the threshold at eps = D/(R*sqrt(pi)) = 5.64, and at 6.23 in this box.

model:
  name: custom
  diffusivity: "D"
  pair_potential: "-eps * exp(-(r/R)**2)"   # a formula of r; each pair feels it divided by N
  parameters: {D: 1, eps: 6, R: 0.1}

framework: [particles, dk, deterministic]
N: 2000

grid:
  shape: [128]
  boundary: periodic

time:
  end: 10

seed: 1

output:
  average_from: 8.5

sweep:
  parameters:
    model.parameters.eps: {from: 5.0, to: 7.0, step: 0.2}
