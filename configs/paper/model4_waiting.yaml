# Waiting times for clusters near model IV's noisy onset.
model: soft_core
framework: [particles, dk]
grid: {shape: [100, 100]}
time: {end: 400, stop_when: pattern_power > 1}
realizations: 8
output: {snapshots: 2, samples: 401}
seed: 4
sweep:
  parameters:
    model.D_tilde: [0.084, 0.086, 0.087]
    N: [20000]
