# Model IV's onset with the appendix's methods. The particles' step is the paper's at N = 20000.
model: soft_core
framework: [particles, dk]
scheme: published
grid: {shape: [100, 100]}
time: {end: 400, dt: {particles: 6.66e-3}}
output: {snapshots: 2, samples: 201, average_from: 300}
seed: 4
sweep:
  parameters:
    model.D_tilde: [0.084, 0.086, 0.088, 0.09, 0.092]
    N: [10000, 20000]
