"""Interactions that span the box, that have a step, or that end at a wall."""

import numpy as np
import pytest
from scipy import optimize, special

import dkrun
from dkrun.checks.review import review
from dkrun.errors import InputError
from dkrun.models.building import build_equation
from dkrun.solvers.choice import choose
from dkrun.solvers.sensing.cell_list import CellList
from dkrun.solvers.sensing.grid import GridSensor
from dkrun.solvers.sensing.mesh import Mesh, mesh_for
from dkrun.starts.profiles import initial_state
from tests.systems import (
    FRAMEWORKS,
    NOISY,
    agrees,
    configure,
    convolved,
    custom,
    formula,
    series,
    started,
    structure_series,
    with_wrong_noise,
    within_error,
)


@pytest.mark.parametrize(
    ("framework", "keys"),
    [*((each, {}) for each in FRAMEWORKS), ("particles", {"interactions": "direct", "N": 300})],
)
def test_kuramotos_order_parameter(framework, keys):
    """r = I₁(Kr)/I₀(Kr), at K = 3."""
    r = optimize.brentq(lambda r: special.i1(3 * r) / special.i0(3 * r) - r, 0.1, 1)
    model = custom(pair_potential="-3*cos(2*pi*r)", nearest_image=True)
    config = configure(model, [128], initial=formula("1 + cos(2*pi*x)"), N=3000).updated(keys)
    rho = series(started(config, framework), np.arange(0.3, 1.3, 0.01))
    assert r**2 == pytest.approx(0.52441, abs=1e-5)
    assert agrees(np.abs(np.fft.fft(rho)[:, 1] / 128) ** 2, r**2, bias=2e-3)


def test_a_potential_that_spans_the_box_is_refused_with_the_key_that_allows_it():
    with pytest.raises(InputError, match=r"model\.nearest_image"):
        build_equation(configure(custom(pair_potential="-3*cos(2*pi*r)"), [64]))


def chemotaxis(chi):
    return custom("0.7", pair_transform="-chi/(k**2 + 9)", parameters={"chi": chi})


_CRITICAL = 3 * 0.7 * (np.pi**2 + 9)


def test_linear_theory_finds_keller_and_segels_threshold():
    theory = dkrun.linear_theory(configure(chemotaxis(20), [32, 24], length=[2, 1.5]))
    assert theory.threshold.box == pytest.approx(_CRITICAL)


@pytest.mark.parametrize("framework", FRAMEWORKS)
@pytest.mark.parametrize("ratio", [0.6, 1.4])
def test_the_longest_wave_grows_above_keller_and_segels_threshold(framework, ratio):
    N, start = (
        10**9 if framework != "particles" else 300_000,
        formula("1 + 0.1*cos(pi*x)", sampling="quiet"),
    )
    config = configure(chemotaxis(ratio * _CRITICAL), [32, 24], length=[2, 1.5], initial=start, N=N)
    solver = started(config, framework)
    wave = np.cos(np.pi * solver.grid.coordinates()["x"])
    amplitude = 6 * (series(solver, [0.1])[0] * wave).mean()
    expected = 0.1 * np.exp(0.07 * np.pi**2 * (ratio - 1))
    assert within_error(amplitude, expected, np.sqrt(4 / N) if framework == "particles" else 2e-4)


@pytest.mark.validate
@pytest.mark.parametrize("framework", NOISY)
def test_coulomb_charges_screen(framework):
    config = configure(custom(pair_transform="100/k**2"), [64], N=2000)
    for each, right in (config, True), (with_wrong_noise(config), False):
        k, s = structure_series(started(each, framework), np.arange(0.1, 6, 0.004))
        assert agrees(config.N * s[:, :3], (k**2 / (k**2 + 100))[:3], bias=0.02) is right


@pytest.mark.parametrize("framework", ["dk", "lattice"])
def test_fields_take_penetrable_spheres_which_particles_refuse(framework):
    config = configure(custom(pair_potential="8*(r < 0.1)"), [128], N=20_000)
    k, s = structure_series(started(config, framework), np.arange(0.05, 2, 0.002))
    assert agrees(config.N * s[:, :8], 1 / (1 + 16 * np.sin(0.1 * k) / k)[:8], bias=0.02)
    with pytest.raises(InputError, match=r"jumps at r = 0\.1"):
        review(config, "particles", initial_state(config, "particles"))


BOXES = [
    ([96], [1.5], "reflecting"),
    ([48, 32], [1.5, 1], {"x": "periodic", "y": "absorbing"}),
    ([24, 20, 16], [1.2, 1, 0.8], "reflecting"),
]
POTENTIALS = {
    "exp(-(r/0.15)**2)": lambda r: np.exp(-((r / 0.15) ** 2)),
    "1/(1 + (r/0.3)**2)": lambda r: 1 / (1 + (r / 0.3) ** 2),
}


def separations(points, others, grid):
    dx = points[:, :, None] - others[:, None, :]
    period = np.array(grid.length)[:, None, None]
    return dx - period * np.rint(dx / period) * np.array(grid.periodic)[:, None, None]


def beside_walls(text, shape, length, boundary):
    model = custom(pair_potential=text, nearest_image=True)
    return build_equation(configure(model, shape, length=length, boundary=boundary))


@pytest.mark.parametrize("box", BOXES)
@pytest.mark.parametrize("text", POTENTIALS)
def test_a_convolution_beside_a_wall_is_the_sum_over_the_box(box, text):
    equation = beside_walls(text, *box)
    grid, fields = equation.grid, GridSensor(equation)
    fields.species[:] = np.random.default_rng(1).random(grid.size)
    fields.update()
    x = np.array(
        [np.broadcast_to(each, grid.shape).ravel() for each in grid.coordinates().values()]
    )
    r = np.linalg.norm(separations(x[:, ::29], x, grid), axis=0)
    expected = POTENTIALS[text](r) @ fields.total * grid.cell_volume
    np.testing.assert_allclose(fields[equation.sole.pair_field()][::29], expected, rtol=1e-3)


@pytest.mark.parametrize("box", BOXES)
@pytest.mark.parametrize("text", POTENTIALS)
def test_particles_beside_a_wall_feel_only_those_in_the_box(box, text):
    equation = beside_walls(text, *box)
    grid, W = equation.grid, POTENTIALS[text]
    x = np.random.default_rng(2).random((grid.dimension, 1500)) * np.array(grid.length)[:, None]
    dx = separations(x[:, :200], x, grid)
    r = np.maximum(np.linalg.norm(dx, axis=0), 1e-30)
    expected = ((W(r - 1e-6) - W(r + 1e-6)) / 2e-6 * dx / r).mean(axis=2)
    for sums, error in (
        (Mesh(equation, mesh_for(equation), 1500, 1), 0.01),
        (CellList(equation, 1500, 1), 1e-5),
    ):
        out = np.zeros((1, *x.shape))
        sums.update(x[None], np.array([1500]), out)
        assert np.linalg.norm(-out[0, :, :200] - expected) < error * np.linalg.norm(expected)


def test_a_transform_between_walls_is_the_potential_of_unbounded_space():
    """In 1D, Coulomb's 1/k² is −r/2 up to a constant, and 1/(k² + κ²) is exp(−κr)/2κ."""
    for given, potential in ("1/k**2", "-r/2"), ("1/(k**2 + 4)", "exp(-2*r)/4"):
        found = []
        for terms in {"pair_transform": given}, {"pair_potential": potential}:
            equation = build_equation(configure(custom(**terms), [200], boundary="reflecting"))
            rho = 1 + np.sin(5 * equation.grid.centres()[0])
            found.append(np.diff(convolved(equation.grid, equation.pair_potentials[0], rho))[3:-3])
        np.testing.assert_allclose(*found, atol=3e-3 * np.abs(found[1]).max())


@pytest.mark.parametrize(("N", "method"), [(200, "direct"), (5000, "mesh")])
def test_auto_weighs_the_cost_of_exact_sums_for_a_kinked_potential(N, method):
    model = custom(pair_potential="max(1 - r/0.2, 0)")
    assert choose(configure(model, [32, 32], N=N), "particles").method == method
