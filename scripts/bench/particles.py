"""The particle solvers beside LAMMPS and SciPy's k-d tree."""

from collections.abc import Iterator

import numpy as np
from scipy.spatial import cKDTree

from dkrun.numerics.buffers import Array
from dkrun.solvers.base import Solver
from dkrun.solvers.sensing.cell_list import CellList
from dkrun.solvers.sensing.mesh import Mesh, mesh_for
from scripts.bench import peers
from scripts.bench.measure import (
    MissingPeer,
    Row,
    duration,
    example,
    in_turns,
    scratch,
    started,
    stepping,
    timer,
    times,
)


def _felt(solver: Solver, x: Array, method: str) -> Array:
    equation = solver.equation
    out = np.zeros((2 if equation.sole.pair_potential else 1, len(x)))
    if method == "mesh":
        sums = Mesh(equation, mesh_for(equation), len(x), 1)
    else:
        sums = CellList(equation, len(x), 1)
    sums.update(x.T.copy()[None], np.array([len(x)]), out[None])
    return -out.T if equation.sole.pair_potential else out.T


def soft_core() -> Iterator[Row]:
    work, solver = "IV, particles, per step, beside LAMMPS", started(example("IV", "particles"))
    x, ours = solver.positions(), stepping(solver, 64)
    try:
        with scratch() as directory:
            before, (theirs, forces) = in_turns(ours), peers.lammps(x, 0.1, directory, 10)
    except MissingPeer as missing:
        yield Row(work, f"skipped: {missing}", "", "≥ 1000×", None)
        return
    seconds = (before[0] + in_turns(ours)[0]) / 2
    error = np.linalg.norm(_felt(solver, x, "mesh") - forces) / np.linalg.norm(forces)
    yield Row(
        work,
        f"{duration(seconds)} against {duration(theirs)}",
        times(theirs / seconds),
        "≥ 1000×",
        theirs / seconds >= 1000 and error < 0.01,
        f"forces within {error:.2%} rms of LAMMPS's",
    )


def neighbour_counts() -> Iterator[Row]:
    for method, target, steps, tolerance in ("mesh", 200, 64, 0.01), ("direct", 40, 8, 1e-12):
        solver = started(example("III", "particles", interactions=method))
        x = solver.positions()

        def count(x: Array = x) -> Array:
            return cKDTree(x, boxsize=1).query_ball_point(x, 0.1, return_length=True)

        ours, theirs = in_turns(stepping(solver, steps), timer(count), rounds=7)
        ratio = _felt(solver, x, method)[:, 0] * len(x) * np.pi * 0.1**2 / count()
        error = float(np.sqrt(np.mean((ratio - 1) ** 2)))
        yield Row(
            f"III, particles, {method}, per step, beside cKDTree's count",
            f"{duration(ours)} against {duration(theirs)}",
            times(theirs / ours),
            f"≥ {target}×",
            theirs / ours >= target and error < tolerance,
            "the same counts" if error < 1e-12 else f"counts within {error:.2%} rms",
        )
