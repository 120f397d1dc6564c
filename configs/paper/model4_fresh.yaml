# Figure 7, lower branch: each point of model IV starts uniform.
model: soft_core
framework: [particles, dk]
grid: {shape: [100, 100]}
time: {end: 400}
output: {snapshots: 2, samples: 201, average_from: 300}
seed: 4
sweep:
  parameters:
    model.D_tilde: [0.07, 0.078, 0.082, 0.084, 0.086, 0.088, 0.09, 0.092, 0.1]
    N: [10000, 20000]
