"""Configs and solvers for tests, and the statistics that tolerances come from."""

import numpy as np
import pytest

import dkrun
from dkrun.config import load_config
from dkrun.numerics.shells import shells_of
from dkrun.numerics.spectrum import Spectrum
from dkrun.numerics.streams import derive_seed
from dkrun.solvers.choice import make_solver
from dkrun.starts.profiles import initial_state

#: A measurement may lie this many standard errors from its expected value.
SIGMAS = 4
#: The wrong noise that each statistical test must reject: an amplitude too large by this factor.
WRONG = 2**0.25


#: "lattice" is dk with that scheme.
NOISY = ("particles", "dk", "lattice")
FRAMEWORKS = (*NOISY, "deterministic")


def slow(frameworks, *names):
    """The frameworks as parameters, with these left to `make validate`."""
    return [
        pytest.param(each, marks=[pytest.mark.validate] * (each in names)) for each in frameworks
    ]


def configure(
    model, shape, *, end=1.0, start=0.0, dt="auto", length=1.0, boundary=None, origin=None, **keys
):
    grid = {"shape": shape, "length": length} | ({"boundary": boundary} if boundary else {})
    grid |= {"origin": origin} if origin else {}
    defaults = {"framework": ["particles", "dk", "deterministic"], "N": 1000, "seed": 1}
    time = {"start": start, "end": end, "dt": dt}
    return load_config({**defaults, "model": model, "grid": grid, "time": time, **keys})


def model_iii(p, **others):
    return {"name": "III", "p": p, **others}


def model_iv(D_tilde, **others):
    return {"name": "IV", "D_tilde": D_tilde, **others}


def custom(diffusivity="1", **terms):
    return {"name": "custom", "diffusivity": diffusivity, **terms}


def started(config, framework, density=None, *, realization=0, threads=1, solver=None):
    """A solver at time.start. The framework "lattice" is dk with that scheme; "dk" is Gaussian."""
    if framework == "lattice":
        config, framework = config.updated({"scheme": "lattice"}), "dk"
    elif framework == "dk" and config.scheme == "auto" and getattr(config.model, "reactions", None):
        config = config.updated({"scheme": "finite_volume"})
    solver = solver or make_solver(config, framework, threads)
    initial = initial_state(config, framework) if density is None else {"density": density}
    solver.start(initial, config.time.start, derive_seed(config.seed, framework, realization))
    return solver


def with_wrong_noise(config):
    """The noise amplitude goes as N^(−1/2)."""
    return config.updated({"N": round(config.N / WRONG**2)})


def series(solver, times, measure=lambda solver: solver.density()):
    values = []
    for time in times:
        solver.advance(time)
        values.append(measure(solver))
    return np.array(values)


def mixture(terms=None, **species):
    return custom(species=species, **(terms or {}))


def ensemble(config, framework, realizations, measure=lambda solver: solver.density()):
    """The final density of each realization, or whatever else is measured."""
    solver, finals = None, []
    for realization in range(realizations):
        solver = started(config, framework, realization=realization, solver=solver)
        solver.advance(config.time.end)
        finals.append(measure(solver))
    return np.array(finals)


def formula(density, **others):
    return {"kind": "formula", "density": density, **others}


def integral(weights=1.0):
    """A measure: ∫weights·ρ."""
    return lambda solver: float((solver.density() * weights).sum() * solver.grid.cell_volume)


def convolved(grid, function, density):
    """G∗ρ or W∗ρ in plain NumPy. Beside a wall it sums over the box alone."""
    torus, axes = grid.padded, range(grid.dimension)
    spectrum = function.on_modes(torus) * np.fft.rfftn(density, torus.shape, axes)
    return np.fft.irfftn(spectrum, torus.shape, axes)[*map(slice, grid.shape)]


def structure_of(grid, state):
    """s(k) of a density, or of positions, which have a row for each particle."""
    spectrum = Spectrum(grid)
    is_field = state.shape == grid.shape
    found = spectrum.of_density(state) if is_field else spectrum.of_positions(state, len(state))
    return shells_of(grid).average(found.power())


def structure_series(solver, times):
    """The shells' wavenumbers, and s(k) at each time."""

    def measure(solver):
        x = solver.positions()
        return structure_of(solver.grid, solver.density() if x is None else x)

    return shells_of(solver.grid).k, series(solver, times, measure)


def mean_and_error(samples, blocks=20):
    """The mean along the first axis, and its standard error from blocks of samples."""
    means = np.array([block.mean(axis=0) for block in np.array_split(samples, blocks)])
    return samples.mean(axis=0), means.std(axis=0, ddof=1) / np.sqrt(blocks)


def agrees(samples, expected, bias=0.0):
    """Whether the mean is within its errors, plus a stated relative bias, of the expected value."""
    mean, error = mean_and_error(samples)
    return bool(np.all(np.abs(mean - expected) <= SIGMAS * error + bias * np.abs(expected)))


def kuramoto(K):
    """Its uniform state turns unstable at K = 2, and the pattern power is 2r²."""
    return custom(pair_potential="-K*(1 + cos(2*pi*r))*(r < 0.5)", parameters={"K": K})


def finished(config, folder, name="run", **changes):
    """The open result of a run or a sweep, with changes whose dotted keys are written with __."""
    config = config.updated({key.replace("__", "."): value for key, value in changes.items()})
    run = dkrun.sweep if config.sweep else dkrun.simulate
    return run(config, folder / f"{name}.h5", workers=1, quiet=True, force=True)


def within_error(value, expected, error):
    return bool(np.all(np.abs(np.subtract(value, expected)) <= SIGMAS * np.asarray(error)))
