"""Tiny real results, made once, and figures of them that tests can look into."""

import functools

import pytest

import dkrun
from dkrun.config import load_config

ALL = ["particles", "dk", "deterministic"]
CRYSTAL = {"name": "IV", "D_tilde": 0.1, "R": 0.2}
FRONT = {
    "model": "II",
    "grid": {"shape": 60, "length": 2},
    "time": {"start": 1e-4, "end": 0.01},
    "initial": "barenblatt",
    "realizations": 8,
}
CONFIGS = {
    "steady": {"model": "I", "grid": {"shape": 20}, "time": {"end": 2}},
    "front": FRONT,
    "plane": {"model": CRYSTAL, "grid": {"shape": [32, 28]}, "time": {"end": 1}},
    "ring": {"model": CRYSTAL, "framework": ALL[2], "grid": {"shape": 64}, "time": {"end": 1}},
    "cube": {"model": "I", "grid": {"shape": [8, 6, 5]}, "time": {"end": 0.01}},
    "fronts": FRONT | {"framework": ALL[1:], "sweep": {"parameters": {"N": [100, 200, 400]}}},
    "measured": {
        "model": CRYSTAL,
        "grid": {"shape": [32, 28]},
        "time": {"end": 1},
        "realizations": 3,
        "output": {
            "observe": {"left": "x < 0.5", "height": "y"},
            "measure": ["clusters", "bond_order", "correlation", "msd"],
            "samples": 21,
        },
    },
    "passages": {
        "model": "I",
        "grid": {"shape": 10},
        "time": {"end": 0.2, "stop_when": "centre < 0.42"},
        "realizations": 5,
        "output": {"observe": {"centre": "x"}, "spacing": "log", "first_time": 0.01},
        "sweep": {"parameters": {"N": {"from": 100, "to": 10000, "count": 3, "spacing": "log"}}},
    },
    "transient": {
        "model": "I",
        "grid": {"shape": 20},
        "time": {"end": 0.05},
        "initial": "gaussian",
    },
    "cluster": {
        "model": {"name": "custom", "pair_potential": "-3*exp(-(r/0.15)**2)", "diffusivity": 0.3},
        "grid": {"shape": 64},
        "time": {"end": 3},
    },
    "scan": {
        "model": CRYSTAL,
        "framework": ALL[1:],
        "grid": {"shape": [32, 32]},
        "time": {"end": 2},
        "sweep": {
            "parameters": {"model.D_tilde": [0.07, 0.1], "N": [10000, 20000]},
            "branches": ["up", "down"],
        },
    },
}


@pytest.fixture(scope="session")
def result(tmp_path_factory):
    """The path of the result of a named config."""
    folder = tmp_path_factory.mktemp("results")

    @functools.cache
    def make(name):
        base = {"framework": ALL, "N": 2000, "seed": 1, "output": {"snapshots": 3, "samples": 21}}
        config = load_config(base | CONFIGS[name])
        run = dkrun.sweep if config.sweep else dkrun.simulate
        run(config, folder / f"{name}.h5", workers=1, quiet=True).close()
        return folder / f"{name}.h5"

    return make
