"""What must hold for any equation, grid and solver."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.systems import configure, custom, model_iii, model_iv, started

EVERYTHING = custom(
    "0.5 + 0.2*rho + 0.1*rho_G**2 + 0.1*sin(2*pi*x)",
    kernel="exp(-(r/0.2)**4)",
    pair_potential="2 * exp(-(r/0.15)**2)",
    external_potential="0.3 * cos(2*pi*x)",
)
LOCAL = [{"name": "I"}, {"name": "II", "n": 1.5}, custom("1 + x", external_potential="2*x")]
NONLOCAL = [model_iii(3, R=0.3), model_iv(0.1, R=0.2), EVERYTHING]
METHODS = [
    *((scheme, "dk") for scheme in ("finite_volume", "spectral", "lattice", "published")),
    *((scheme, "deterministic") for scheme in ("finite_volume", "spectral", "published")),
    ("auto", "particles"),
    ("published", "particles"),
]
shapes = st.lists(st.integers(5, 12), min_size=1, max_size=3)


def rough(shape, seed):
    return np.random.default_rng(seed).uniform(0.5, 1.5, shape)


@pytest.mark.parametrize(("scheme", "framework"), METHODS)
@settings(max_examples=8)
@given(shape=shapes, choice=st.integers(0, 5), seed=st.integers(0, 99))
def test_mass_is_conserved_and_a_restart_changes_no_bit(scheme, framework, shape, choice, seed):
    model = NONLOCAL[choice % 3] if scheme == "spectral" else (LOCAL + NONLOCAL)[choice]
    config = configure(model, shape, scheme=scheme, seed=seed, N=100)
    whole, first = (started(config, framework, rough(shape, seed)) for _ in range(2))
    end = 70 * whole.dt
    whole.advance(end)
    assert whole.time == end
    assert abs(whole.density().sum() * whole.grid.cell_volume - 1) < 1e-12

    first.advance(end, 13)
    second = started(config, framework, realization=1)
    second.restore(first.state())
    second.advance(end)
    for name, array in whole.state().items():
        np.testing.assert_array_equal(second.state()[name], array, name)


@pytest.mark.parametrize("model", [{"name": "II"}, model_iii(8), model_iv(0.07)])
@pytest.mark.parametrize("framework", ["dk", "deterministic"])
def test_mass_is_conserved_over_many_steps(model, framework):
    solver = started(configure(model, [64], initial={"perturbation": 0.3}), framework)
    solver.advance(1e4 * solver.dt)
    assert abs(solver.density().mean() - 1) < 1e-12


@pytest.mark.parametrize("scheme", ["finite_volume", "spectral"])
@settings(max_examples=10)
@given(shape=shapes, model=st.sampled_from(NONLOCAL[:2]), shift=st.integers(1, 4))
def test_the_deterministic_field_has_the_symmetries_of_the_box(scheme, shape, model, shift):
    def moved(density):
        return np.roll(np.flip(density, 0), shift, -1).T

    finals = []
    for density in rough(shape, shift), moved(rough(shape, shift)):
        config = configure(model, density.shape, scheme=scheme, dt=1e-4)
        solver = started(config, "deterministic", density)
        solver.advance(2e-3)
        finals.append(solver.density())
    np.testing.assert_allclose(moved(finals[0]), finals[1], atol=1e-12)


@pytest.mark.parametrize(
    ("model", "framework", "keys"),
    [
        (model_iv(0.07), "dk", {}),
        (model_iii(8), "dk", {}),
        ({"name": "II"}, "lattice", {}),
        (model_iv(0.07), "particles", {}),
        (model_iii(8), "particles", {"interactions": "direct", "N": 10_000}),
    ],
)
def test_threads_change_no_bit(model, framework, keys):
    config = configure(model, [500, 490], **{"N": 250_000, **keys})
    states = []
    for threads in 1, 2:
        solver = started(config, framework, threads=threads)
        solver.advance(3 * solver.dt)
        states.append(solver.state())
    for name, array in states[0].items():
        np.testing.assert_array_equal(states[1][name], array, name)


@pytest.mark.parametrize("framework", ["particles", "dk", "lattice"])
def test_realizations_differ(framework):
    config = configure({"name": "I"}, [20])
    first, second = (started(config, framework, realization=r) for r in (0, 1))
    second.restore({**first.state(), "key": second.state()["key"]})
    for solver in first, second:
        solver.advance(0.01)
    assert not np.array_equal(first.density(), second.density())


@pytest.mark.parametrize("model", [{"name": "II"}, model_iii(4), model_iv(0.1)])
@pytest.mark.parametrize("framework", ["particles", "dk", "lattice", "deterministic"])
def test_dt_scale_shortens_the_automatic_step(model, framework):
    config = configure(model, [48])
    whole, half = (started(config.updated({"time.dt_scale": s}), framework) for s in (1, 0.5))
    assert half.dt == pytest.approx(whole.dt / 2)
