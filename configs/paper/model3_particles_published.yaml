# Model III's onset with the paper's step for particles.
model: nonlocal_diffusivity
framework: particles
scheme: published
grid: {shape: [128, 128]}
time: {end: 0.08, dt: 1e-5}
output: {snapshots: 2, average_from: 0.06}
seed: 3
sweep:
  parameters:
    model.p: [6.8, 6.9, 7.0, 7.1, 7.2, 7.3, 7.4]
    N: [10000, 20000]
