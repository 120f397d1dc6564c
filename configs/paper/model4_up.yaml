# Figure 7, upper branch: a crystal is carried up in D_tilde until it melts. It starts hexagonal,
# as the defects of one grown from noise melt it sooner.
model: soft_core
framework: [particles, dk, deterministic]
grid: {shape: [100, 100]}
time: {end: 300}
initial: hexagonal
output: {snapshots: 2, samples: 151, average_from: 200}
seed: 4
sweep:
  parameters:
    model.D_tilde: [0.07, 0.08, 0.086, 0.09, 0.092, 0.094, 0.095, 0.096, 0.097, 0.098, 0.1]
    N: [10000, 20000]
  branches: up
