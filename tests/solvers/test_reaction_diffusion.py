"""Chebyshev steps for deterministic reactions, against SciPy's integrator and explicit steps."""

import numpy as np
import pytest
from scipy import integrate

from dkrun.errors import Diverged, InputError
from dkrun.solvers.choice import choose
from tests.systems import configure, custom, formula, mixture, started

BRUSSELATOR = mixture(
    {"reactions": {"0 -> u": 1, "u -> 0": "1 + x/4", "u -> v": 2.5, "2 u + v -> 3 u": 1}},
    u={"diffusivity": 0.01},
    v={"diffusivity": 0.08},
)
FISHER = custom("1", reactions={"A -> 2 A": 1, "2 A -> A": 10})


def brusselator(shape, scheme="auto", **keys):
    start = formula({"u": "1 + 0.3*cos(2*pi*x)", "v": f"2 + sin(2*pi*{'xyz'[len(shape) - 1]})"})
    return configure(BRUSSELATOR, shape, scheme=scheme, initial=start, **keys)


def laplacian(rho, grid, scheme):
    if scheme == "spectral":
        axes = range(grid.dimension)
        return np.fft.irfftn(-(grid.wavenumbers() ** 2) * np.fft.rfftn(rho), grid.shape, axes)
    total = 0
    for axis, (h, periodic) in enumerate(zip(grid.spacing, grid.periodic, strict=True)):
        widths = [(int(each == axis),) * 2 for each in range(grid.dimension)]
        total += np.diff(np.pad(rho, widths, "wrap" if periodic else "edge"), 2, axis) / h**2
    return total


@pytest.mark.parametrize(
    ("shape", "boundary", "scheme"),
    [
        ([37], "reflecting", "auto"),
        ([2, 9], "periodic", "auto"),
        ([23, 19], {"x": "periodic", "y": "reflecting"}, "auto"),
        ([7, 6, 9], {"x": "reflecting", "y": "periodic", "z": "reflecting"}, "auto"),
        ([30], "periodic", "spectral"),
        ([16, 15], "periodic", "spectral"),
        ([8, 6, 8], "periodic", "spectral"),
    ],
)
def test_it_solves_the_equations_on_its_grid_to_second_order(shape, boundary, scheme):
    config = brusselator(shape, scheme, boundary=boundary, length=[1, 2, 1][: len(shape)])
    first = started(config, "deterministic")
    grid, x = first.grid, first.grid.coordinates()["x"]

    def slope(_, y):
        u, v = y.reshape(2, *shape)
        du = 0.01 * laplacian(u, grid, scheme) + 1 - (3.5 + x / 4) * u + u * u * v
        return np.ravel([du, 0.08 * laplacian(v, grid, scheme) + 2.5 * u - u * u * v])

    exact = integrate.solve_ivp(slope, (0, 3), first.densities().ravel(), rtol=1e-11, atol=1e-13)
    for scale in 1, 0.1:
        solver = started(config.updated({"time.dt_scale": scale}), "deterministic")
        solver.advance(3)
        np.testing.assert_allclose(solver.densities().ravel(), exact.y[:, -1], 3e-3 * scale**2)


@pytest.mark.parametrize("cells", [240, 1200])
def test_long_steps_seed_nothing_ahead_of_a_front(cells):
    config = configure(
        FISHER, [cells], length=120, boundary="reflecting", initial=formula("x < 10")
    )
    long, short = (
        started(config.updated({"time.dt": dt}), "deterministic") for dt in ("auto", 1e-3)
    )
    for solver in long, short:
        solver.advance(40)
    assert long.steps < short.steps / 4
    assert long.density().sum() == pytest.approx(short.density().sum(), rel=2e-3)
    assert 0 < long.density()[-1] < 2 * short.density()[-1] < 1e-9


@pytest.mark.parametrize(
    "model",
    [
        FISHER,
        mixture({"reactions": {"A -> B": 1, "B -> 2 A": 1}}, A={}, B={}),
        mixture({"reactions": {"S + I -> 2 I": 1}}, S={}, I={}),
    ],
)
def test_the_spectral_scheme_stops_where_ringing_could_start_an_invasion(model):
    config = configure(model, [64], scheme="spectral", initial=formula("exp(-200*(x - 0.5)**2)"))
    with pytest.raises(Diverged, match=r"all but absent.*scheme: auto"):
        started(config, "deterministic").advance(1)


def test_the_spectral_scheme_takes_a_species_that_needs_company_to_grow():
    model = mixture({"reactions": {"u + 2 v -> 3 v": 1}, "diffusivity": 1e-3}, u={}, v={})
    start = formula({"u": "1", "v": "exp(-100*(x - 0.5)**2)"})
    finals = []
    for scheme, cells in ("spectral", 64), ("auto", 64 * 9):
        solver = started(configure(model, [cells], scheme=scheme, initial=start), "deterministic")
        solver.advance(2)
        finals.append(solver.densities())
    np.testing.assert_allclose(finals[0], finals[1][:, 4::9], atol=2e-3)


@pytest.mark.parametrize(
    ("model", "framework", "keys", "method"),
    [
        (FISHER, "deterministic", {}, "finite_volume, Chebyshev"),
        (FISHER, "deterministic", {"dt": 1e-5}, "finite_volume"),
        (FISHER, "deterministic", {"boundary": "absorbing"}, "finite_volume"),
        (FISHER | {"drift": ["1"]}, "deterministic", {}, "finite_volume"),
        (custom(reactions={"A -> 2 A": "1 - rho"}), "deterministic", {}, "finite_volume"),
        (FISHER, "dk", {"scheme": "spectral"}, None),
        (mixture(a={}, b={}), "deterministic", {"scheme": "spectral"}, None),
    ],
)
def test_what_it_does_not_take_goes_elsewhere_or_is_refused(model, framework, keys, method):
    if method:
        assert choose(configure(model, [16], **keys), framework).method == method
    else:
        with pytest.raises(InputError, match="spectral does not take model"):
            choose(configure(model, [16], **keys), framework)


@pytest.mark.parametrize("scheme", ["auto", "spectral"])
def test_a_restart_on_other_threads_changes_no_bit(scheme):
    config = brusselator([360, 350], scheme)
    whole, first = (started(config, "deterministic") for _ in range(2))
    whole.advance(2e-4)
    first.advance(2e-4, 3)
    second = started(config, "deterministic", threads=2)
    second.restore(first.state())
    second.advance(2e-4)
    assert first.steps < second.steps
    np.testing.assert_array_equal(second.densities(), whole.densities())


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("scheme", ["auto", "spectral"])
@pytest.mark.parametrize(
    ("diffusivity", "reactions", "length", "mass"),
    [
        ("0", {"2 A -> 0": 1.5}, 1, 1 / 4),
        ("0", {"A -> 0": 0}, 1, 1),
        ("1", {"A -> 0": 2000}, 1, 0),
        ("1e-13", {"0 -> A": 2e6, "A -> 0": 1}, 1e-6, 2 - np.exp(-1)),
        ("1e-2", {"2 A -> 3 A": 2}, 1, None),
    ],
)
def test_extremes(diffusivity, reactions, length, mass, scheme):
    config = configure(custom(diffusivity, reactions=reactions), [8], length=length, scheme=scheme)
    solver = started(config, "deterministic")
    if mass is None:
        with pytest.raises(Diverged):
            solver.advance(1)
    else:
        solver.advance(1)
        assert solver.density().mean() * length == pytest.approx(mass, rel=1e-3, abs=1e-100)
