# Model I with the appendix's centred noise, for the cell variance.
model: spatial_diffusivity
framework: dk
scheme: published
grid: {shape: 300}
time: {end: 5}
output: {samples: 2001, average_from: 2.5}
seed: 1
sweep:
  parameters:
    N: [1000, 2000]
