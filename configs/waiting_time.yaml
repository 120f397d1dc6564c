# How long noise takes to set off model III's clusters, below their linear threshold.
#
#   dkrun sweep waiting_time.yaml
#   dkrun plot waiting_time.h5
#   dkrun plot waiting_time.h5 --kind survival --at p=7.1
#
# Without noise the uniform state is stable up to p = 7.57. This takes five minutes on two cores.

model: {name: nonlocal_diffusivity, p: 7.2, R: 0.1}

framework: [particles, dk]
N: 20000

grid: {shape: [128, 128]}

time:
  end: 0.12
  stop_when: "pattern_power > 1"   # a uniform state has below 0.3, and a crystal nearly 3

realizations: 10
seed: 1

output: {snapshots: 2, samples: 241}

sweep:
  parameters:
    model.p: [7.0, 7.1, 7.2, 7.3, 7.5]
    N: [10000, 20000]
