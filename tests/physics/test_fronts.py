"""Model II."""

import functools

import numpy as np
import pytest

from dkrun.models.building import build_equation
from dkrun.numerics.grid import Grid
from dkrun.observables.effective_diffusivity import effective_diffusivity
from dkrun.observables.front import front_position
from dkrun.theory import exact as theory
from tests.systems import SIGMAS, configure, ensemble, started

GRID = Grid((400,), (2.0,), (False,))


def spreading(shape=(400,), n=1, **keys):
    keys = {"start": 1e-5, "end": 0.01, "length": 2, "initial": {"kind": "barenblatt"}, **keys}
    return configure({"name": "II", "n": n}, shape, **keys)


@functools.cache
def finals(framework, N, scheme, realizations=30):
    return ensemble(spreading(N=N, scheme=scheme), framework, realizations)


def d_hat(rho):
    """D̂ and its jackknife error."""

    def estimate(rho):
        return effective_diffusivity(rho.mean(axis=0), rho.var(axis=0, ddof=1))

    without = [estimate(np.delete(rho, i, axis=0)) for i in range(len(rho))]
    return estimate(rho), np.std(without) * np.sqrt(len(rho) - 1)


@pytest.mark.parametrize(
    ("d", "n", "cells"), [(1, 1, 100), (1, 2, 100), (1, 0.5, 100), (2, 1, 32), (3, 1, 12)]
)
def test_the_deterministic_run_converges_to_barenblatt(d, n, cells):
    errors = []
    for refined in cells, 4 * cells:
        config = spreading([refined] * d, n, start=1e-3, end=4e-3)
        solver = started(config, "deterministic")
        solver.advance(4e-3)
        errors.append(
            np.abs(solver.density() - theory.barenblatt(build_equation(config), 4e-3)).mean() * 2**d
        )
    assert errors[1] < min(errors[0] / 4, 0.01)


@pytest.mark.parametrize("framework", ["particles", "dk", "lattice"])
def test_noisy_fronts_run_ahead(framework):
    rho, exact = (
        finals(framework, 1000, "auto"),
        theory.barenblatt(build_equation(spreading()), 0.01),
    )
    assert front_position(rho.mean(axis=0), GRID, 0.01) > front_position(exact, GRID, 0.01) + 0.01
    x2 = (GRID.centres()[0] - 1) ** 2
    widening = rho @ x2 / (exact @ x2)
    assert widening.mean() - 1 > SIGMAS * widening.std(ddof=1) / np.sqrt(len(rho))


# Independent measurements at h = 0.005, each ± 0.005.
REFERENCE = [
    ("dk", "published", 1000, 1.034),
    ("dk", "published", 2000, 1.017),
    ("dk", "auto", 1000, 1.072),
    ("dk", "auto", 2000, 1.035),
    ("lattice", "auto", 1000, 1.073),
    pytest.param("lattice", "auto", 2000, 1.033, marks=pytest.mark.validate),
    ("particles", "auto", 1000, 1.085),
    pytest.param("particles", "auto", 2000, 1.041, marks=pytest.mark.validate),
]


@pytest.mark.parametrize(("framework", "scheme", "N", "reference"), REFERENCE)
def test_effective_diffusivity(framework, scheme, N, reference):
    value, error = d_hat(finals(framework, N, scheme))
    assert abs(value - reference) < 0.005 + SIGMAS * error


def test_the_wrong_noise_misses_the_effective_diffusivity():
    value, error = d_hat(finals("dk", 707, "auto"))
    assert abs(value - 1.072) > 0.005 + SIGMAS * error


@pytest.mark.validate
def test_particles_approach_the_lattice_as_their_step_shrinks():
    """Their error goes as √dt, so twice the value at dt/4 less that at dt is the limit."""
    lattice, error = d_hat(finals("lattice", 1000, "auto", 200))
    (coarse, coarse_error), (fine, fine_error) = (
        d_hat(ensemble(spreading(dt=dt), "particles", 150)) for dt in (4e-7, 1e-7)
    )
    combined = np.sqrt(error**2 + coarse_error**2 + 4 * fine_error**2)
    assert abs(2 * fine - coarse - lattice) < SIGMAS * combined
