# How the advance of model II's noisy front scales with N, on three grids.
#
#   dkrun sweep front_scaling.yaml
#   dkrun plot front_scaling.h5 --quantity advance
#   dkrun plot front_scaling.h5 --quantity diffusivity -o diffusivity.png

model: {name: local_diffusivity, n: 1}

framework: [dk, deterministic]  # the deterministic run is done once for each grid
N: 1000

grid:
  shape: [400]
  length: 2.0
  boundary: reflecting

time: {start: 1e-5, end: 0.01}
initial: {kind: barenblatt}

realizations: 300
seed: 1

output: {snapshots: 2, samples: 21}

sweep:
  parameters:
    N: [250, 500, 1000, 2000, 4000, 8000, 16000]
    grid.shape: [200, 400, 800]
