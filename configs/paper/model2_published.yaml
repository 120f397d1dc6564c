# Model II with the appendix's method, with h = 0.005.
model: local_diffusivity
framework: [dk, deterministic]
scheme: published
grid: {shape: 400, length: 2}
time: {start: 1e-5, end: 0.01}
initial: barenblatt
realizations: 300
seed: 2
sweep:
  parameters:
    N: [1000, 2000]
