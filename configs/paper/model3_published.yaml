# Model III's onset with the appendix's methods. They are slow once clusters form, so the runs
# are few and end soon after.
model: nonlocal_diffusivity
framework: [particles, dk]
scheme: published
N: 20000
grid: {shape: [128, 128]}
time: {end: 0.05}
output: {snapshots: 2, average_from: 0.045}
seed: 3
sweep:
  parameters:
    model.p: [6.8, 7.0, 7.2]
