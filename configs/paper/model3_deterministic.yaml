# Figure 5 without noise. At p = 7.6 waves grow at a rate of only 11, so the run is longer and
# its perturbation larger than the default.
model: nonlocal_diffusivity
framework: deterministic
grid: {shape: [128, 128]}
time: {end: 0.5}
initial: {kind: uniform, perturbation: 0.1}
output: {snapshots: 2, average_from: 0.45}
seed: 3
sweep:
  parameters:
    model.p: [6.5, 7.0, 7.5, 7.6, 7.7, 8.0]
