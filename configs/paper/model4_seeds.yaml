# Waiting times for clusters near model IV's noisy onset.
model: soft_core
framework: [particles, dk]
N: 20000
grid: {shape: [100, 100]}
time: {end: 400}
output: {snapshots: 2, samples: 201, average_from: 300}
sweep:
  parameters:
    model.D_tilde: [0.084, 0.086, 0.088]
    seed: [41, 42, 43]
