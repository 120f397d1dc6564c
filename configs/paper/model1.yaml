# Figure 1: model I relaxes to rho = C/(0.1 + x) and fluctuates about it.
model: spatial_diffusivity
framework: [particles, dk, deterministic]
grid: {shape: 300}
time: {end: 8}
output: {samples: 3201, average_from: 3}
seed: 1
sweep:
  parameters:
    N: [1000, 2000]
