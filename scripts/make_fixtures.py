"""Write the tiny files of the present version: python -m scripts.make_fixtures [NAME]...

Each case NAME gives a run that stopped within its second realization (`NAME.h5` and its
checkpoint), and what the same code made of it on resuming (`NAME.resumed.h5`). Only missing cases
are written. Those of a released version can be added to, by that release's code, but not replaced.
"""

import argparse
import shutil
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

import dkrun
from dkrun.solvers.state import UPGRADES

VERSION = len(UPGRADES) + 1
FOLDER = Path(__file__).parents[1] / "tests" / "fixtures" / f"v{VERSION}" / "steppers"
#: The versions of the solvers' state that users have files of.
RELEASED = (1, 2)
#: The density that the case `from_file` starts from, beside the cases.
START = "start.npy"

COMMON = {
    "N": 600,
    "grid": {"shape": [12, 10], "length": [1, 0.9]},
    "realizations": 3,
    "seed": 1,
    "output": {"snapshots": 3, "samples": 7},
}
_CRYSTAL = {"model": {"name": "IV", "D_tilde": 0.07, "R": 0.24}, "time": {"end": 1.5}}
_CROWD = {"model": {"name": "III", "p": 5, "R": 0.3}, "time": {"end": 0.006}}
_FRONT = {
    "model": "II",
    "grid": {"shape": 40, "length": 2},
    "time": {"start": 0.001, "end": 0.007},
    "initial": "barenblatt",
}
_WELL = {
    "model": {"name": "custom", "diffusivity": "1 + rho/4", "external_potential": "cos(2*pi*x)"},
    "time": {"end": 0.012},
}
_FEW = {"framework": "particles", "N": 60}
_UP = {"parameters": {"model.D_tilde": [0.07, 0.1]}, "branches": ["up"]}
_OPEN = {
    "model": {"name": "custom", "diffusivity": "0.3 + x/10", "drift": ["3 + 10*t", "x"]},
    "grid": {
        "shape": [12, 10],
        "boundary": {"x": [{"reservoir": 2}, "absorbing"], "y": "periodic"},
    },
    "time": {"end": 0.012},
}
_MIXTURE = {
    "model": {
        "name": "custom",
        "diffusivity": 0.1,
        "species": {
            "swimmer": {"speed": "1 + rho_flier", "rotational_diffusivity": 3, "tumble_rate": 2},
            "flier": {"levy": {"index": 1.5, "coefficient": 0.1}},
        },
        "reactions": {"swimmer + flier -> 2 flier": 2, "0 -> swimmer": 1},
    },
    "grid": {"shape": [6, 5], "headings": 4},
    "time": {"end": 0.06},
}
_GROWTH = {
    "model": {"name": "custom", "diffusivity": 0.1, "reactions": {"A -> 2 A": 2, "2 A -> A": 1}},
    "framework": "deterministic",
    "initial": {"perturbation": 0.2},
    "time": {"end": 0.06},
}
_METHODS = {
    "particles": _FEW,
    "gaussian": {"framework": "dk", "scheme": "finite_volume", "N": 60_000},
    "lattice": {"framework": "dk", "scheme": "lattice"},
}
CASES: dict[str, dict[str, Any]] = {
    "spectral": _CRYSTAL | {"framework": "dk"},
    "spectral_held_noise": _WELL | {"framework": "dk", "scheme": "spectral"},
    "chebyshev": _CROWD | {"framework": "deterministic", "initial": {"perturbation": 0.2}},
    "explicit": _FRONT | {"framework": "dk"},
    "published": _FRONT | {"framework": "dk", "scheme": "published"},
    "implicit": _CROWD | {"framework": "dk"},
    "lattice": _WELL | {"framework": "dk", "scheme": "lattice"},
    "mesh": _CRYSTAL | _FEW | {"interactions": "mesh"},
    "direct": _CROWD | _FEW | {"interactions": "direct"},
    "cell_counts": _FRONT | _FEW,
    "from_file": _WELL | {"framework": "dk", "initial": {"kind": "file", "path": START}},
    "up": _CRYSTAL | {"framework": "dk", "realizations": 2, "sweep": _UP},
    "reaction_diffusion": _GROWTH,
    "spectral_reactions": _GROWTH | {"scheme": "spectral"},
    **{
        f"{name}_{method}": case | keys
        for name, case in {"open": _OPEN, "mixture": _MIXTURE}.items()
        for method, keys in _METHODS.items()
    },
}


def resume(config: dkrun.Config, output: Path, **options: Any) -> None:
    run = dkrun.sweep if config.sweep else dkrun.simulate
    run(config, output, workers=1, resume=True, quiet=True, **options).close()


def stop_in_the_window(config: dkrun.Config, output: Path) -> None:
    """Take one short slice at a time, until a realization is well into its averaging window."""
    wanted = min(config.realizations, 2) if "deterministic" not in config.framework else 1
    while True:
        try:
            resume(config, output, max_wall_time=1e-9)
        except dkrun.Stopped:
            with dkrun.open_result(output) as result:
                counts = result.series[0]["realization_count"]
            if len(counts) > 4 and counts[4] >= wanted:
                return
        else:
            sys.exit(f"{output.name} finished before it could be stopped")


def write_case(name: str, folder: Path) -> None:
    # The stored config names its initial file in full, so that lies outside any home.
    with tempfile.TemporaryDirectory(prefix="dkrun-") as scratch:
        source, output = Path(scratch, "case.yaml"), Path(scratch, f"{name}.h5")
        shutil.copy(folder / START, scratch)
        source.write_text(repr(COMMON | CASES[name]))
        config = dkrun.load_config(source)
        stop_in_the_window(config, output)
        shutil.copy(output, folder)
        shutil.copytree(f"{output}.checkpoint", folder / f"{name}.h5.checkpoint")
        resume(config, output)
        shutil.copy(output, folder / f"{name}.resumed.h5")


def write_cases(names: list[str], folder: Path, version: int) -> None:
    """Write the named cases anew, or without names those that are missing."""
    present = [name for name in CASES if any(folder.glob(f"{name}.*"))]
    if version in RELEASED and (taken := [name for name in names if name in present]):
        sys.exit(f"version {version} is released, so its {', '.join(taken)} must stay")
    folder.mkdir(parents=True, exist_ok=True)
    if not (folder / START).exists():
        np.save(folder / START, 1.5 + np.sin(np.arange(120.0)).reshape(12, 10))
    for name in names or [name for name in CASES if name not in present]:
        shutil.rmtree(folder / f"{name}.h5.checkpoint", ignore_errors=True)
        write_case(name, folder)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(CASES))
    names = parser.parse_args().names
    if unknown := set(names) - set(CASES):
        parser.error(f"there is no case {unknown.pop()}")
    write_cases(names, FOLDER, VERSION)


if __name__ == "__main__":
    main()
