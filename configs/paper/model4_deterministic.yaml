# Figure 7, lower branch without noise. At D_tilde = 0.082 waves grow at a rate of only 0.004, so
# the run is longer and its perturbation larger than the default.
model: soft_core
framework: deterministic
grid: {shape: [100, 100]}
time: {end: 1500}
initial: {kind: uniform, perturbation: 0.1}
output: {snapshots: 2, average_from: 1350}
seed: 4
sweep:
  parameters:
    model.D_tilde: [0.07, 0.078, 0.082, 0.084, 0.09, 0.1]
