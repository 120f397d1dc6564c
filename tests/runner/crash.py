"""Run a config, and die of SIGKILL at a chosen moment: crash.py CONFIG OUT WHERE WHEN WORKERS.

WHEN is a number of seconds after the start of the work for `clock`. Otherwise it counts the
calls of WHERE, and the kill comes up to two milliseconds into the chosen one.
"""

import functools
import os
import random
import signal
import sys
import threading

from dkrun import load_config, simulate, sweep
from dkrun.runner import api
from dkrun.storage import checkpoint, writer

PLACES = {
    "commit": (checkpoint.Store, "commit"),
    "write": (writer.Writer, "group"),
    "rename": (writer, "sync_directory"),
    "cleanup": (api, "remove_checkpoint"),
}


def die_after(seconds):
    if not seconds:
        os.kill(os.getpid(), signal.SIGKILL)
    timer = threading.Timer(seconds, os.kill, (os.getpid(), signal.SIGKILL))
    timer.daemon = True
    timer.start()


def arm(owner, name, call, delay):
    real, calls = getattr(owner, name), iter(range(1, 10**9))

    @functools.wraps(real)
    def wrapper(*arguments):
        if next(calls) == call:
            die_after(delay)
        return real(*arguments)

    setattr(owner, name, wrapper)


def main(config, output, where, when, workers):
    sys.setswitchinterval(1e-4)
    if where == "clock":
        arm(api, "_execute", 1, float(when))
    else:
        delay = random.Random(when).uniform(0, 2e-3) if where in ("commit", "write") else 0
        arm(*PLACES[where], int(when), delay)
    run = sweep if load_config(config).sweep else simulate
    run(config, output, resume=True, quiet=True, workers=int(workers))


if __name__ == "__main__":
    main(*sys.argv[1:])
