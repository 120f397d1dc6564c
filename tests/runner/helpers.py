"""Tiny configs, and ways to run them and to compare what they wrote."""

import contextlib
import resource
import subprocess
import sys
import time

import h5py
import numpy as np
import yaml

from dkrun import load_config, open_result, simulate, sweep
from dkrun.errors import Stopped

ALL = ["particles", "dk", "deterministic"]

#: Model IV in 2D.
CRYSTAL = {
    "model": {"name": "soft_core", "D_tilde": 0.07, "R": 0.16},
    "framework": ALL,
    "N": 200,
    "interactions": "direct",
    "grid": {"shape": [24, 24]},
    "time": {"end": 1.0},
    "realizations": 3,
    "seed": 1,
    "output": {"snapshots": 3, "samples": 9},
}
#: Model II in 1D, whose step follows the state.
FRONT = {
    "model": {"name": "local_diffusivity"},
    "framework": ALL,
    "N": 500,
    "grid": {"shape": [60], "length": 2.0},
    "time": {"start": 0.001, "end": 0.005},
    "initial": {"kind": "barenblatt"},
    "realizations": 5,
    "seed": 2,
    "output": {"snapshots": 4, "samples": 9},
}
LOOP = {
    **CRYSTAL,
    "realizations": 2,
    "sweep": {
        "parameters": {"model.D_tilde": [0.06, 0.1], "N": [100, 200]},
        "branches": ["fresh", "up", "down"],
    },
}
SMALL_LOOP = {**LOOP, "sweep": {"parameters": {"model.D_tilde": [0.06, 0.1]}, "branches": ["up"]}}
#: A sweep that would take hours, for tests that stop it.
ENDLESS = {
    **CRYSTAL,
    "framework": ["dk"],
    "realizations": 1,
    "time": {"end": 1e7},
    "output": {"snapshots": 3, "samples": 9, "checkpoint_interval": 0.1},
    "sweep": {"parameters": {"N": [300, 400]}},
}


def changed(config, **changes):
    """A config with changes, where `time__end` stands for time.end."""
    return load_config(config, {key.replace("__", "."): value for key, value in changes.items()})


def run(config, path, **options):
    """Run or sweep, and return all that was written."""
    command = sweep if load_config(config).sweep else simulate
    command(config, path, **{"workers": 1, "quiet": True, **options}).close()
    return contents(path)


def stop_early(config, path, times=1):
    """Resume a run this many times, for one short slice each."""
    for _ in range(times):
        try:
            run(config, path, resume=True, max_wall_time=1e-9)
        except Stopped:
            continue
        raise AssertionError("the run finished")


def contents(path):
    """Every dataset's bytes and every attribute, by name."""
    found = {}

    def visit(name, item):
        if isinstance(item, h5py.Group):
            found.update({f"{name}@{key}": repr(value) for key, value in item.attrs.items()})
        elif item.dtype == object:
            found[name] = list(item.asstr()[()])
        else:
            found[name] = item.shape, item[()].tobytes()

    with open(path, "rb") as stream, h5py.File(stream) as file:  # noqa: PTH123
        visit("", file)
        file.visititems(visit)
    return found


def differences(first, second, ignore=()):
    names = (name for name in first | second if not name.endswith(ignore))
    return [name for name in names if first.get(name) != second.get(name)]


def assert_whole_frames(path):
    """What any reader may rely on, whatever the state of the run."""
    with open_result(path) as result:
        for series in result.series:
            if "density" in series:
                density = series["density"]
                volume = np.prod(series.config.grid.length)
                assert len(density) == len(series["snapshot_time"])
                np.testing.assert_allclose(density.reshape(len(density), -1).mean(1) * volume, 1)
                assert len(series["mass"]) == len(series["time"])
                np.testing.assert_allclose(series["mass"], 1)


def write_config(config, path):
    path.write_text(yaml.safe_dump(load_config(config).to_dict(), sort_keys=False))
    return path


def command_line(*arguments):
    return [sys.executable, "-c", "from dkrun.cli import main; main()", *map(str, arguments)]


@contextlib.contextmanager
def launched(arguments, **options):
    """A process that is gone when the block ends."""
    options = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE, "text": True, **options}
    with subprocess.Popen(arguments, **options) as process:
        try:
            yield process
        finally:
            process.kill()


def wait_for(condition, *processes):
    """Wait until something holds. The deadline only keeps a broken test from hanging."""
    deadline = time.monotonic() + 300
    while not condition():
        assert all(process.poll() is None for process in processes), "the process has ended"
        assert time.monotonic() < deadline
        time.sleep(0.01)


def has_frames(path):
    if not path.exists():
        return False
    with open_result(path) as result:
        return any("density" in series for series in result.series)


@contextlib.contextmanager
def room_for(size):
    """Make writes beyond this size fail, in every file."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
