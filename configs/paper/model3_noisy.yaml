# Figure 5: the onset of clusters in model III with noise. Points are dense only near it.
model: nonlocal_diffusivity
framework: [particles, dk]
grid: {shape: [128, 128]}
time: {end: 0.16}
realizations: 4
output: {snapshots: 2, samples: 81, average_from: 0.12}
seed: 3
sweep:
  parameters:
    model.p: [6.5, 6.7, 6.8, 6.9, 7.0, 7.1, 7.2, 7.3, 7.6, 8.0]
    N: [10000, 20000]
