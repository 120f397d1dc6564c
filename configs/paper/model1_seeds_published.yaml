# Model I with the appendix's centred noise, for the cell variance. Its start is smooth, so the
# window begins once the slowest mode has its noise.
model: spatial_diffusivity
framework: dk
scheme: published
grid: {shape: 300}
time: {end: 1.5}
initial: steady
output: {snapshots: 2, samples: 601, average_from: 0.6}
sweep:
  parameters:
    N: [1000, 2000]
    seed: {from: 1, to: 10, step: 1}
