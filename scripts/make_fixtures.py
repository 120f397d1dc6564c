"""Write the tiny run, sweep and checkpoint of the present format: python -m scripts.make_fixtures.

Run it once for each new format version. The files of a released version are never rewritten.
"""

import contextlib
import shutil
from pathlib import Path

import dkrun
from dkrun.errors import Stopped
from dkrun.storage.result import FORMAT_VERSION

FOLDER = Path(__file__).parents[1] / "tests" / "fixtures" / f"v{FORMAT_VERSION}"
RUN = {
    "model": {"name": "soft_core", "D_tilde": 0.07, "R": 0.16},
    "framework": ["particles", "dk", "deterministic"],
    "N": 200,
    "grid": {"shape": [24]},
    "time": {"end": 1.0},
    "realizations": 2,
    "seed": 1,
    "output": {"snapshots": 3, "samples": 5},
}
SWEEP = {"parameters": {"model.D_tilde": [0.07, 0.1]}, "branches": ["up"]}


def main() -> None:
    shutil.rmtree(FOLDER, ignore_errors=True)
    dkrun.simulate(RUN, FOLDER / "run.h5", workers=1, quiet=True).close()
    dkrun.sweep({**RUN, "framework": "dk", "sweep": SWEEP}, FOLDER / "sweep.h5", quiet=True).close()
    for _ in range(4):  # Each attempt takes one short slice.
        with contextlib.suppress(Stopped):
            options = {"workers": 1, "resume": True, "quiet": True, "max_wall_time": 1e-9}
            dkrun.simulate({**RUN, "framework": "dk"}, FOLDER / "stopped.h5", **options)


if __name__ == "__main__":
    main()
