# Figures 2 and 3: model II's fronts, with h = 0.005. The noisy ones outrun a box of length 1.
model: local_diffusivity
framework: [particles, dk, deterministic]
grid: {shape: 400, length: 2}
time: {start: 1e-5, end: 0.01}
initial: barenblatt
realizations: 300
seed: 2
sweep:
  parameters:
    N: [1000, 2000]
