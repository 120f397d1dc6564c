# Model III's onset with the appendix's method for the field. It is slow once clusters form, so
# the runs are few and short.
model: nonlocal_diffusivity
framework: dk
scheme: published
N: 10000
grid: {shape: [128, 128]}
time: {end: 0.05}
output: {snapshots: 2, average_from: 0.045}
seed: 3
sweep:
  parameters:
    model.p: [6.6, 6.7, 6.8, 6.9, 7.0]
