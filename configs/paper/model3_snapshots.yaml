# Figure 4: model III below and above the onset of clusters.
model: nonlocal_diffusivity
framework: [particles, dk, deterministic]
N: 20000
grid: {shape: [128, 128]}
time: {end: 0.1}
seed: 3
sweep:
  parameters:
    model.p: [6.5, 8.0]
