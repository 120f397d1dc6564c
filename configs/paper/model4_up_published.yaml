# Model IV's melting with the appendix's methods. The particles' step is the paper's at N = 20000.
model: soft_core
framework: [particles, dk]
scheme: published
grid: {shape: [100, 100]}
time: {end: 150, dt: {particles: 6.66e-3}}
initial: hexagonal
output: {snapshots: 2, average_from: 100}
seed: 4
sweep:
  parameters:
    model.D_tilde: [0.094, 0.096, 0.098, 0.1]
    N: [10000, 20000]
  branches: up
