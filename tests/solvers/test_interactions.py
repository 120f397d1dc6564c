"""Mesh and cell-list sums against brute force."""

import itertools

import numpy as np
import pytest

from dkrun.models.building import build_equation
from dkrun.solvers.sensing.cell_list import CUTOFF_ERROR, CellList
from dkrun.solvers.sensing.mesh import Mesh, mesh_for
from tests.systems import configure, custom, model_iii, model_iv

PROBES = 300
BOXES = [[1.0], [1.0, 1.0], [1.0, 0.7], [1.0, 0.8, 0.9]]


def scatter(length, count, clustered=False):
    generator = np.random.default_rng(3)
    x = generator.random((len(length), count))
    if clustered:
        x = (x[:, np.arange(count) % 40] + generator.normal(0, 0.02, x.shape)) % 1
    return x * np.array(length)[:, None]


def separations(x, length, images=(0,)):
    """From every particle, in every listed image, to the first few: (axis, probe, source)."""
    sides = np.array(length)[:, None, None]
    nearest = x[:, :PROBES, None] - x[:, None, :]
    nearest -= sides * np.rint(nearest / sides)
    shifts = itertools.product(images, repeat=len(length))
    return np.concatenate([nearest + sides * np.reshape(s, (-1, 1, 1)) for s in shifts], axis=2)


def soft_core_forces(x, length, R, alpha):
    """The mean force on the probes, and the largest force of one pair."""
    dx = separations(x, length, (-1, 0, 1) if R > 0.15 else (0,))
    r = np.maximum(np.linalg.norm(dx, axis=0), 1e-30)
    force = np.prod(length) * R ** (2 - len(length)) * alpha / r * (r / R) ** alpha
    force *= np.exp(-((r / R) ** alpha))
    return (force * dx / r).sum(axis=2) / x.shape[1], force.max()


def felt(method, model, x, length):
    equation = build_equation(configure(model, [8] * len(length), length=length))
    count = x.shape[1]
    out = np.zeros((len(length) if equation.sole.pair_potential else 1, count))
    sums = (
        Mesh(equation, mesh_for(equation), count, 1)
        if method == "mesh"
        else CellList(equation, count, 1)
    )
    sums.update(x[None], np.array([count]), out[None])
    return out[:, :PROBES] * (-1 if equation.sole.pair_potential else 1)  # The force is −∇W∗ρ.


@pytest.mark.parametrize("length", BOXES)
@pytest.mark.parametrize(("R", "alpha"), [(0.1, 3), (0.08, 2), (0.13, 8)])
@pytest.mark.parametrize("clustered", [False, True])
def test_mesh_forces_are_within_one_percent(length, R, alpha, clustered):
    x = scatter(length, 2000, clustered)
    exact, _ = soft_core_forces(x, length, R, alpha)
    error = felt("mesh", model_iv(0.1, R=R, alpha=alpha), x, length) - exact
    assert np.linalg.norm(error) < 0.01 * np.linalg.norm(exact)


@pytest.mark.parametrize("length", BOXES)
@pytest.mark.parametrize(("R", "count"), [(0.1, 5000), (0.2, 400)])
def test_direct_forces_are_within_the_cutoff_error(length, R, count):
    x = scatter(length, count, clustered=True)
    exact, largest = soft_core_forces(x, length, R, 3)
    error = felt("direct", model_iv(0.1, R=R), x, length) - exact
    assert np.abs(error).max() < CUTOFF_ERROR * largest


@pytest.mark.parametrize("length", BOXES)
@pytest.mark.parametrize(("R", "count"), [(0.1, 5000), (0.34, 5000), (0.1, 7)])
def test_direct_counts_are_exact_and_include_the_particle_itself(length, R, count):
    x = scatter(length, count)
    counts = (np.linalg.norm(separations(x, length), axis=0) <= R).sum(axis=1)
    ball = [2 * R, np.pi * R**2, 4 / 3 * np.pi * R**3][len(length) - 1]
    found = felt("direct", model_iii(2, R=R), x, length)[0] * count * ball
    np.testing.assert_allclose(found, counts, rtol=1e-12)


def test_mesh_counts_are_within_one_percent():
    x, length = scatter([1, 1], 20_000), [1.0, 1.0]
    exact, mesh = (felt(method, model_iii(8), x, length) for method in ("direct", "mesh"))
    assert np.sqrt(np.mean((mesh / exact - 1) ** 2)) < 0.01


@pytest.mark.parametrize(("method", "tolerance"), [("direct", 1e-5), ("mesh", 3e-3)])
def test_a_smooth_kernel(method, tolerance):
    x, length = scatter([1, 1], 2000), [1.0, 1.0]
    r = np.linalg.norm(separations(x, length), axis=0)
    exact = np.exp(-((r / 0.1) ** 2)).mean(axis=1) / (np.pi * 0.1**2)
    found = felt(method, custom("rho_G", kernel="7 * exp(-(r/0.1)**2)"), x, length)[0]
    np.testing.assert_allclose(found, exact, rtol=tolerance)
