"""The lattice, reactions, species and swimmers."""

import functools
import re
import subprocess
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np

from dkrun.config import Config, load_config
from scripts.bench.measure import (
    MissingPeer,
    Row,
    Timer,
    duration,
    in_turns,
    lammps_program,
    scratch,
    started,
    stepping,
    structure_samples,
    timer,
    times,
)
from scripts.bench.patterns import gray_scott

CELLS = 100**2
_BUGS = {"diffusivity": 1e-3, "reactions": {"A -> 2 A": 1, "A -> 0": 1}}
_SWIMMERS = {"diffusivity": 1e-3, "speed": 1, "rotational_diffusivity": 1}


def _config(terms: dict[str, Any], framework: str, N: float, **keys: Any) -> Config:
    rest = {"grid": {"shape": [100, 100]}, "time": {"end": 1e6}, "seed": 1}
    rest["initial"] = {"perturbation": 0}
    return load_config(
        {"model": {"name": "custom", **terms}, "framework": framework, "N": N, **rest, **keys}
    )


def _within(measured: float, expected: float, error: float, what: str) -> tuple[bool, str]:
    return abs(
        measured - expected
    ) < 4 * error, f"{what} {measured / expected:.3f} ± {error / expected:.3f} of theory"


def whole_particles() -> Iterator[Row]:
    for occupancy in 0.1, 2, 20, 70, 100, 1e3, 1e8:
        lattice, gaussian = (
            started(_config({}, "dk", occupancy * CELLS, scheme=s)) for s in ("lattice", "auto")
        )
        ours, theirs = in_turns(stepping(lattice, 20), stepping(gaussian, 20))
        right, check = _within(
            lattice.density().var() * occupancy, 1, ((2 + 1 / occupancy) / CELLS) ** 0.5, "variance"
        )
        yield Row(
            f"ideal gas, lattice, {occupancy:g} a cell, beside the Gaussian step",
            f"{duration(ours / CELLS)} a cell against {duration(theirs / CELLS)}",
            times(ours / theirs),
            "≤ 8×",
            right and ours <= 8 * theirs,
            check,
        )


def _strengths(occupancy: float, dt: float, steps: int) -> Timer:
    try:
        import strengths
    except ImportError:
        raise MissingPeer("strengths is not installed") from None
    network = strengths.RDNetwork(
        species=[strengths.Species("A", D=1e-3 * CELLS, density=occupancy)],
        reactions=[strengths.Reaction("A -> 2 A", kf=1), strengths.Reaction("A -> ", kf=1)],
    )
    ring = dict.fromkeys("xy", "periodical")
    system = strengths.RDSystem(
        network, strengths.RDGridSpace(w=100, h=100, cell_vol=1, boundary_conditions=ring)
    )

    def run(count: int) -> float:
        engine = strengths.engine_collection.tauleap_engine()
        return timer(lambda: strengths.simulate(system, [count * dt], engine, time_step=dt))()

    return lambda: (run(steps + 1) - run(1)) / steps


def _smoldyn(N: int, dt: float, steps: int) -> Timer:
    if subprocess.run([sys.executable, "-c", "import smoldyn"], capture_output=True).returncode:
        raise MissingPeer("Smoldyn is not installed")
    script = f"""import time, smoldyn
s = smoldyn.Simulation(low=[0, 0], high=[1, 1], boundary_type="p")
A = s.addSpecies("A", difc=1e-3)
A.addToSolution({N})
s.addReaction("birth", subs=[A], prds=[A, A], rate=1)
s.addReaction("death", subs=[A], prds=[], rate=1)
s.setGraphics("none")
s.runUntil({2 * dt}, dt={dt})
began = time.perf_counter()
s.runUntil({(steps + 2) * dt}, dt={dt})
print("took", time.perf_counter() - began)
"""

    def run() -> float:
        done = subprocess.run(
            [sys.executable, "-c", script], capture_output=True, text=True, check=True
        )
        return float(re.findall(r"took (\S+)", done.stdout)[0]) / steps

    return run


def _lammps(N: int, dt: float, steps: int) -> Timer:
    program = lammps_program()
    script = f"""units lj
dimension 2
atom_style hybrid dipole sphere
region box block 0 1 0 1 -0.5 0.5
create_box 1 box
create_atoms 1 random {N} 1 box
set type 1 z 0 mass 1 dipole/random 1 1.0
pair_style none
neigh_modify once yes
atom_modify sort 0 0
fix 1 all brownian/sphere 1 1 gamma_t 1000 gamma_r 1 rng gaussian
fix 2 all propel/self dipole 1000
timestep {dt}
run {steps}
"""

    def run() -> float:
        with scratch() as folder:
            done = subprocess.run(
                [program, "-log", "none"], input=script, cwd=folder, capture_output=True, text=True
            )
        if done.returncode:
            raise MissingPeer(f"LAMMPS needs its BROWNIAN package: {done.stdout.splitlines()[-2:]}")
        return float(re.findall(r"Loop time of (\S+)", done.stdout)[0]) / steps

    return run


def _beside(work: str, config: Config, peer: Any, size: float, target: float) -> Row:
    """`size` is what the peer is built for, and times are per cell or per particle."""
    solver, field = started(config), config.framework == ("dk",)
    try:
        ours, theirs = in_turns(stepping(solver, 10), peer(size, solver.dt, 10), rounds=3)
    except MissingPeer as missing:
        return Row(work, f"skipped: {missing}", "", f"≥ {target}×", None)
    t, N, unit = solver.time, config.N or 1, CELLS if field else size
    if solver.equation.reactions:
        right, check = _within(solver.density().mean(), 1, (2 * t / N) ** 0.5, "mass")
    else:
        msd = 4e-3 * t + 2 * (t + np.expm1(-t))
        right, check = _within(solver.mean_square_displacement(), msd, msd / N**0.5, "MSD")
    each = "cell" if field else "particle"
    measured = f"{duration(ours / unit)} a {each} against {duration(theirs / unit)}"
    return Row(
        work,
        measured,
        times(theirs / ours),
        f"≥ {target}×",
        right and theirs >= target * ours,
        check,
    )


def reactions_and_swimmers() -> Iterator[Row]:
    for occupancy in 2, 100:
        work = f"birth and death, lattice, {occupancy} a cell, beside strengths' tau-leaping"
        yield _beside(work, _config(_BUGS, "dk", occupancy * CELLS), _strengths, occupancy, 8)
    work = "birth and death, 1e5 particles, beside Smoldyn"
    yield _beside(work, _config(_BUGS, "particles", 1e5), _smoldyn, 10**5, 50)
    config = _config(_SWIMMERS, "particles", 1e5, output={"measure": "msd"})
    yield _beside("1e5 free swimmers, beside LAMMPS", config, _lammps, 10**5, 15)


def _mixture(count: int, framework: str, size: int = 1) -> Config:
    terms: dict[str, Any] = {"diffusivity": 1e-3, "pair_potential": "exp(-(r/0.1)**3)"}
    if count > 1:  # Species that felt exactly the same potential would share its convolution.
        terms["species"] = {
            name: {"pair_potential": f"{1 + 1e-9 * s}*exp(-(r/0.1)**3)"}
            for s, name in enumerate("abcd"[:count])
        }
    return _config(terms, framework, 2e4 * size, scheme="finite_volume", grid=_grid(size))


def _grid(size: int) -> dict[str, Any]:
    return {"shape": [{1: 100, 10: 320}[size]] * 2}


def species() -> Iterator[Row]:
    for framework, size in ("dk", 1), ("dk", 10), ("particles", 1):
        solvers = [started(_mixture(count, framework, size)) for count in (4, 1)]
        four, single = in_turns(*(stepping(each, 32 // size) for each in solvers), rounds=31)
        right, check = True, ""
        if size == 1:  # The species are alike, so that their sum is the one.
            mixed, alone = (structure_samples(each, 100, 0.5)[:, 1:6] for each in solvers)
            ratios = (mixed / alone.mean(axis=0)).mean(axis=1)
            right, check = _within(
                ratios.mean(), 1, ratios.std() * (2 / len(ratios)) ** 0.5, "s(k)"
            )
        where = f"{solvers[0].grid.shape[0]}²" if framework == "dk" else "N = 2e4"
        yield Row(
            f"four species that all interact, {framework}, {where}, per step, beside one",
            f"{duration(four)} against {duration(single)}",
            times(four / single),
            "≤ 4.5×",
            right and four <= 4.5 * single,
            check.replace("theory", "one species'"),
        )


def tenfold() -> Iterator[Row]:
    """The cost of a cell or a particle, at ten times the sizes above."""

    def lattice(terms: dict[str, Any], occupancy: float, size: int) -> Config:
        return _config(terms, "dk", occupancy * CELLS * size, scheme="lattice", grid=_grid(size))

    for name, config in {
        "ideal gas, lattice": functools.partial(lattice, {}, 100),
        "birth and death, lattice": functools.partial(lattice, _BUGS | {"diffusivity": 1e-5}, 100),
        "birth and death, particles": lambda size: _config(_BUGS, "particles", 1e5 * size),
        "swimmers": lambda size: _config(_SWIMMERS, "particles", 1e5 * size),
        "four species, dk": functools.partial(_mixture, 4, "dk"),
        "four species, particles": functools.partial(_mixture, 4, "particles"),
        "Gray-Scott": lambda size: gray_scott(_grid(size)["shape"][0], "spectral"),
    }.items():
        solvers = [started(config(size)) for size in (1, 10)]
        units = [s.grid.size if s.positions() is None else s.settings.N for s in solvers]
        few, many = np.divide(in_turns(*map(stepping, solvers, (40, 4))), units)
        yield Row(
            f"{name}, cost per cell or particle at ten times the size",
            f"{duration(few)}, then {duration(many)}",
            times(many / few),
            "< 2×",
            many < 2 * few,
        )
