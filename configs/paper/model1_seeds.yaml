# Model I in independent runs, whose scatter gives the errors of the validation table.
model: spatial_diffusivity
framework: [particles, dk]
grid: {shape: 300}
time: {end: 1}
initial: steady
output: {snapshots: 2, samples: 401, average_from: 0.1}
sweep:
  parameters:
    N: [1000, 2000]
    seed: {from: 1, to: 10, step: 1}
