# Model II's 300 realizations in 20 batches, whose scatter gives the errors of the validation table.
model: local_diffusivity
framework: [particles, dk, deterministic]
grid: {shape: 400, length: 2}
time: {start: 1e-5, end: 0.01}
initial: barenblatt
realizations: 15
output: {snapshots: 51, samples: 51}
sweep:
  parameters:
    N: [1000, 2000]
    seed: {from: 1, to: 20, step: 1}
