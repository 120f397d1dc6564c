# Model II with the appendix's method at the paper's stated h = 0.00167.
model: local_diffusivity
framework: dk
scheme: published
grid: {shape: 1200, length: 2}
time: {start: 1e-5, end: 0.01}
initial: barenblatt
realizations: 3
output: {snapshots: 2, samples: 2}
sweep:
  parameters:
    N: [1000, 2000]
    seed: {from: 1, to: 8, step: 1}
