# Waiting times for clusters near model III's noisy onset.
model: nonlocal_diffusivity
framework: [particles, dk]
N: 20000
grid: {shape: [128, 128]}
time: {end: 0.08}
output: {snapshots: 2, samples: 161, average_from: 0.06}
sweep:
  parameters:
    model.p: [7.0, 7.1, 7.2]
    seed: [31, 32, 33]
