"""Lévy flights against their formulas in plain NumPy, with the same random numbers.

On cells the twins use the dense matrix of jump rates, where dkrun uses Fourier transforms. The
flier is the second species, so that its streams are not the first species' own.
"""

import functools

import numpy as np
import pytest
from scipy import linalg

from dkrun.numerics.streams import DIFFUSION, FLIGHTS
from tests.solvers.draws import Draws
from tests.systems import configure, formula, mixture, started

STEPS, DT, COEFFICIENT = 3, 2e-3, 0.2
#: A shape, the index μ, and the number of headings, which fly one by one.
ON_CELLS = [
    ([37], 1.5, 1),
    ([20], 0.6, 2),
    ([12, 7], 1.0, 1),
    ([6, 5], 1.2, 3),
    ([4, 5, 3], 1.8, 1),
]


def fliers(shape, index, N, headings=1, D=0, c=COEFFICIENT):
    """With several headings the fliers are swimmers, whose speed is 0."""
    flier = {"diffusivity": D, "levy": {"index": index, "coefficient": c}}
    flier |= {"speed": "0*x"} if headings > 1 else {}
    config = configure(
        mixture({"diffusivity": 0}, still={"share": 0.1}, flier=flier),
        shape,
        length=[n * h for n, h in zip(shape, (1 / 16, 0.11, 0.17), strict=False)],
        dt=DT,
        N=N,
        initial=formula("1.05 + sin(40*x)"),
    )
    return config.updated({"grid.headings": headings if headings > 2 else None})


def amounts(solver, name):
    """The fliers' densities or counts, with the axes (heading, cell)."""
    state = solver.state()
    return state.get("headed_1", state[name].reshape(2, -1)[1:])


def jump_rates(grid, index):
    """−c·(−∇²)^(μ/2) as a matrix, for the Laplacian of nearest neighbours."""
    lines = [
        (2 * np.eye(n) - np.roll(np.eye(n), 1, 0) - np.roll(np.eye(n), -1, 0)) / h**2
        for n, h in zip(grid.shape, grid.spacing, strict=True)
    ]
    laplacian = functools.reduce(
        lambda a, b: np.kron(a, np.eye(len(b))) + np.kron(np.eye(len(a)), b), lines
    )
    values, vectors = np.linalg.eigh(laplacian)
    values[0] = 0
    return -COEFFICIENT * (vectors * values ** (index / 2)) @ vectors.T


def shifted(grid, cells, shifts):
    """Where cells end up. A shift is named by the cell to which it takes cell 0."""
    here, by = (np.unravel_index(each, grid.shape) for each in np.broadcast_arrays(cells, shifts))
    return np.ravel_multi_index(tuple(np.add(here, by)), grid.shape, mode="wrap")


def picked(weights, u):
    """The index that a uniform number picks, with chances in proportion to the weights."""
    return np.searchsorted(np.cumsum(weights) / weights.sum(), u)


@pytest.mark.parametrize(("shape", "index", "headings"), ON_CELLS)
def test_flights_without_noise(shape, index, headings):
    solver = started(fliers(shape, index, 1000, headings), "deterministic")
    rho = amounts(solver, "density") @ linalg.expm(STEPS * DT * jump_rates(solver.grid, index))
    solver.advance(STEPS * DT)
    np.testing.assert_allclose(amounts(solver, "density"), rho, rtol=0, atol=1e-11)


@pytest.mark.parametrize(("shape", "index", "headings"), ON_CELLS)
def test_flights_with_gaussian_noise(shape, index, headings):
    """Crank-Nicolson. One shift of each octave of distance carries that octave's whole noise."""
    solver = started(fliers(shape, index, 300, headings), "dk")
    grid, rho = solver.grid, amounts(solver, "density")
    L, cells = jump_rates(grid, index), np.arange(grid.size)
    offsets = np.array(np.unravel_index(cells[1:], shape)).T
    distance = np.linalg.norm(np.minimum(offsets, shape - offsets) * grid.spacing, axis=1)
    octave = np.floor(np.log2(distance / min(grid.spacing)))
    for step in range(STEPS):
        generator, noise = Draws(solver.key, step, 1).generator(FLIGHTS), np.zeros(rho.shape)
        for each in np.unique(octave):
            rates = L[0, 1:] * (octave == each)
            variance = rates.sum() * np.maximum(rho, 0) * DT / (300 * grid.cell_volume)
            moved = np.sqrt(variance) * generator.standard_normal(rho.shape)
            noise[:, shifted(grid, cells, 1 + picked(rates, generator.random()))] += moved
            noise -= moved
        rho = np.linalg.solve(np.eye(grid.size) - DT / 2 * L, (rho + DT / 2 * rho @ L + noise).T).T
    solver.advance(STEPS * DT)
    np.testing.assert_allclose(amounts(solver, "density"), rho, rtol=0, atol=1e-9)


@pytest.mark.parametrize(("shape", "index", "headings"), ON_CELLS)
def test_flights_on_the_lattice(shape, index, headings):
    """Each particle's shift is drawn from the exact propagator."""
    solver = started(fliers(shape, index, 100_000, headings), "lattice")
    grid, counts = solver.grid, amounts(solver, "counts").astype(int)
    chances = linalg.expm(DT * jump_rates(grid, index))[0]
    for step in range(STEPS):
        generator = Draws(solver.key, step, 1).generator(FLIGHTS)
        for row in counts:
            sources = np.repeat(np.arange(grid.size), generator.binomial(row, 1 - chances[0]))
            shifts = 1 + picked(chances[1:], generator.random(sources.size))
            np.add.at(row, sources, -1)
            np.add.at(row, shifted(grid, sources, shifts), 1)
    solver.advance(STEPS * DT)
    np.testing.assert_array_equal(amounts(solver, "counts"), counts)
    np.testing.assert_allclose(
        solver.densities()[1].ravel(), counts.sum(axis=0) / (100_000 * grid.cell_volume)
    )


@pytest.mark.parametrize("index", [0.3, 1.0, 1.7])
@pytest.mark.parametrize("shape", [[16], [12, 7], [4, 5, 3]])
def test_flights_of_particles(shape, index):
    """A jump is (c·dt)^(1/μ)·√(2A)·ξ, with A from Kanter's formula. Its scale ends at 30 boxes."""
    still, n, D, c, a = 300, 2700, 0.05, 10, index / 2
    solver = started(fliers(shape, index, still + n, D=D, c=c), "particles")
    x, length = solver.positions()[still:], np.array(solver.grid.length)
    for step in range(STEPS):
        draws = Draws(solver.key, step, 1)
        u, v = draws.uniform(FLIGHTS, n)
        theta, w = np.pi * u, -np.log(v)
        A = np.sin(a * theta) * (np.sin((1 - a) * theta) / w) ** ((1 - a) / a)
        A /= np.sin(theta) ** (1 / a)
        scale = np.minimum((c * DT) ** (1 / index) * np.sqrt(2 * A), 30 * length.max())
        for axis in range(len(shape)):
            x[:, axis] += scale * draws.normal(FLIGHTS + 1 + axis, n)
            x[:, axis] += np.sqrt(2 * D * DT) * draws.normal(DIFFUSION + axis, n)
    solver.advance(STEPS * DT)
    np.testing.assert_allclose(solver.positions()[still:], x % length, rtol=0, atol=1e-8)
