"""dt: auto stays stable however D depends on the densities, and backward diffusion is warned of."""

import numpy as np
import pytest
from scipy.linalg import solve_continuous_lyapunov

from dkrun.checks.review import review
from dkrun.checks.step import SHORTENED
from dkrun.errors import InputError
from dkrun.starts.profiles import initial_state
from tests.systems import WRONG, agrees, configure, custom, formula, mixture, series, started

STEP = "1 + 0.05*(x < 0.5)"
RATIO = mixture(A={"diffusivity": "(2*rho_A/rho)**4"}, B={"diffusivity": 0.1})
#: Its diffusion has the eigenvalues 0.3·(1 ± 2i).
CHASE = mixture(
    A={"diffusivity": "0.3*exp(4*rho_B - 2)"}, B={"diffusivity": "0.3*exp(2 - 4*rho_A)"}
)


@pytest.mark.parametrize("framework", ["deterministic", "lattice"])
@pytest.mark.parametrize(
    ("model", "density"),
    [
        (custom("rho**3", speed=1e-6, tumble_rate=1), STEP),
        (custom("rho**3", speed=1, tumble_rate=1), STEP),
        (RATIO, {"A": STEP}),
        (CHASE, {"A": STEP}),
        (custom(0.05, speed="rho**4", tumble_rate=5), STEP),
        (
            mixture(
                A={"diffusivity": "exp(1 - 1.8*rho_B)"}, B={"diffusivity": "exp(1 - 1.8*rho_A)"}
            ),
            {"A": STEP},
        ),
        (
            mixture({"kernel": "r < 0.03"}, A={"diffusivity": "(2*rho_G_A/rho_G)**4"}, B={}),
            {"A": STEP},
        ),
    ],
)
def test_a_stiff_diffusivity_relaxes_to_the_flat_state(model, density, framework):
    config = configure(model, [32], N=10**10, initial=formula(density))
    solver = started(config, framework)
    solver.advance(1.0)
    for rho in solver.densities():
        assert np.ptp(rho) < 1e-3


@pytest.mark.parametrize(
    ("model", "eigenvalue", "largest_D"),
    [
        (mixture(A={"diffusivity": "exp(2 - 4*rho_B)"}, B={"diffusivity": "0.1 + rho_B/9"}), 1, 1),
        (
            mixture({"diffusivity": "exp(0.8 - 0.8*rho)"}, A={"share": 0.1}, B={"share": 0.9}),
            1,
            1,
        ),
        (mixture({"diffusivity": "rho**2"}, A={}, B={}, C={}), 3, 1),
        (RATIO, 3, 1),
        (CHASE, 0.3 * 5, 0.3),
    ],
)
def test_a_given_step_is_kept_up_to_the_true_limit(model, eigenvalue, largest_D):
    def reviewed(dt):
        config = configure(model, [32], dt=dt * 0.5 / 32**2, initial={"perturbation": 0})
        return review(config, "deterministic", initial_state(config, "deterministic"))

    assert reviewed(0.97 / eigenvalue) == []
    if eigenvalue > largest_D:
        assert reviewed(1.03 / eigenvalue) == reviewed(0.97 / largest_D) == [SHORTENED]
    with pytest.raises(InputError, match="unstable"):
        reviewed(1.03 / largest_D)


@pytest.mark.parametrize(
    ("model", "warned"),
    [
        (custom("exp(-2*rho)", reactions={"A -> 0": 1e-9}), True),
        (custom("exp(-2*rho)", speed=1), True),
        (custom("exp(-2*rho)", species=["a", "b"]), True),
        (custom("exp(-0.9*rho)", species=["a", "b"]), False),
        (mixture(a={"diffusivity": "exp(-3*rho_b)"}, b={"diffusivity": "exp(-3*rho_a)"}), True),
        (mixture(a={"diffusivity": "exp(-3*rho_b)"}, b={}), False),
        (mixture(a={"diffusivity": "(rho/rho_a)**4"}, b={}), True),
        (RATIO, False),
    ],
)
def test_backward_diffusion_is_warned_of_exactly_where_the_finest_wave_grows(model, warned):
    config = configure(model, [32], initial={"perturbation": 1e-6})
    text = " ".join(review(config, "deterministic", initial_state(config, "deterministic")))
    assert ("backward diffusion" in text) == warned
    solver = started(config, "deterministic")
    before = np.abs(np.fft.rfft(solver.densities())[:, -2]).max()
    solver.advance(8 * solver.dt)
    assert (np.abs(np.fft.rfft(solver.densities())[:, -2]).max() > 2 * before) == warned


def assert_variance(config, times, expected, bias):
    """Of the first species in a cell, in units of that of an ideal gas of all N particles."""
    cells = config.grid.shape[0]
    rho = series(started(config, "dk"), times, lambda solver: solver.densities()[0])
    found = rho.var(axis=1) * config.N / (cells - 1)
    assert agrees(found, expected, bias)
    assert not agrees(found * WRONG**2, expected, bias)


def test_species_that_chase_each_other_have_the_variance_of_linear_theory():
    """S = ½ solves J·S + S·Jᵀ = 2Dρ, as J is D plus an antisymmetric matrix."""
    assert_variance(configure(CHASE, [12], N=10**8), np.arange(0.2, 4, 0.005), 0.5, bias=0.07)


@pytest.mark.parametrize(("n", "m"), [(1, 0), (4, 0), (2, 0.05)])
def test_a_species_that_another_drives_has_the_variance_of_linear_theory(n, m):
    """D_A = 0.05·(2ρ_B)ⁿ and D_B = 0.05·(2ρ_A)ᵐ, about ρ_A = ρ_B = ½."""
    S = solve_continuous_lyapunov(np.array([[1, n], [m, 1]]), np.eye(2))
    model = mixture(
        A={"diffusivity": f"0.05*(2*rho_B)**{n}"}, B={"diffusivity": f"0.05*(2*rho_A)**{m}"}
    )
    config = configure(model, [8], N=10**8, initial={"perturbation": 0})
    assert_variance(config, np.arange(5, 205, 0.25), S[0, 0], bias=0.05)


def test_a_jump_in_a_driven_diffusivity_does_not_stall_the_steps():
    smooth, sharp = (
        started(configure(mixture(A={"diffusivity": D}, B={}), [8], N=1600), "lattice")
        for D in ("0.5 + rho_B/1e6", "0.5 + 0.5*(rho_B > 0.5)")
    )
    assert sharp.dt > smooth.dt / 50


@pytest.mark.parametrize(("D", "m", "n"), [(0.05, 3, 0), (0.001, 0, 4), (0.05, 1, 1)])
def test_swimmers_that_sense_their_own_cell_have_the_variance_of_linear_theory(D, m, n):
    """With D·ρᵐ and the speed ρⁿ, for the density and the polarisation of each mode on the grid."""
    cells, tumble, variances = 16, 5, []
    for angle in 2 * np.pi * np.arange(1, cells) / cells:
        k, k2 = cells * np.sin(angle), (2 * cells * np.sin(angle / 2)) ** 2
        L = np.array([[-D * (1 + m) * k2, -k], [k * (1 + n), -D * k2 - tumble]])
        variances.append(
            solve_continuous_lyapunov(L, -2 * np.diag([D * k2, D * k2 + tumble]))[0, 0]
        )
    model = custom(f"{D}*rho**{m}", speed=f"rho**{n}", tumble_rate=tumble)
    config = configure(model, [cells], N=10**8, initial={"perturbation": 0})
    assert_variance(config, np.arange(2, 60, 0.1), np.mean(variances), bias=0.03)
