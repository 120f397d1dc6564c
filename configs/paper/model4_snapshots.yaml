# Figure 6: model IV above and below the onset of clusters.
model: soft_core
framework: [particles, dk, deterministic]
N: 20000
grid: {shape: [100, 100]}
time: {end: 300}
seed: 4
sweep:
  parameters:
    model.D_tilde: [0.09, 0.07]
