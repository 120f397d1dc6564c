"""Where particles on a mesh take longer steps, or share its fields between steps."""

import numpy as np
import pytest

from dkrun.solvers.choice import choose
from dkrun.solvers.stepping.particle_bounds import steps_per_mesh
from tests.systems import (
    WRONG,
    agrees,
    configure,
    custom,
    mixture,
    model_iii,
    model_iv,
    series,
    started,
)

CORE = "exp(-(r/0.1)**3)"


@pytest.mark.parametrize(
    ("model", "keys", "longer"),
    [
        (model_iv(0.07), {}, True),
        (model_iv(0.07), {"interactions": "direct"}, False),
        (model_iv(0.07), {"scheme": "published"}, False),
        (model_iv(0.07), {"output": {"spacing": "log", "first_time": 0.01}}, False),
        (custom("1e-3", pair_potential=f"-{CORE}"), {}, False),
        (mixture({"diffusivity": 1e-3, "pair_potential": CORE}, a={}, b={}), {}, False),
    ],
)
def test_only_relaxation_that_no_output_shows_is_stepped_over(model, keys, longer):
    dense, sparse = (
        started(configure(model, [32, 32], end=end, N=20_000, **keys), "particles").dt
        for end in (1, 1000)
    )
    assert 2 * dense < sparse <= 3 * dense if longer else sparse == dense


def test_two_particles_keep_boltzmanns_distribution_at_the_longer_step():
    """The fewest particles have the strongest correlations. Each feels W/N."""
    r = (np.arange(500) + 0.5) / 1000

    def close_share(D):
        weight = np.exp(-np.exp(-((r / 0.1) ** 3)) / (2 * D))
        return weight[r < 0.1].sum() / weight.sum()

    config = configure(custom("0.25", pair_potential=CORE), [32], end=1e3, N=2, interactions="mesh")
    solver = started(config, "particles")
    assert solver.dt > 1.3 * started(config.updated({"time.end": 1e-3}), "particles").dt
    apart = series(solver, np.arange(1, 250, 0.02), lambda s: np.ptp(s.positions()))
    close = np.minimum(apart, 1 - apart) < 0.1
    assert agrees(close, close_share(0.25))
    assert not agrees(close, close_share(0.25 * WRONG**2))


@pytest.mark.parametrize(
    ("model", "steps"),
    [
        (model_iii(8), 4),
        (model_iii(14), 2),
        (model_iii(100), 1),
        (custom("rho_G", kernel="r < 0.1", drift=["5", "0"]), 1),
        (custom("rho_G*(1 + t)", kernel="r < 0.1"), 1),
        (model_iv(0.07), 1),
    ],
)
def test_a_field_is_held_only_while_it_is_slow_and_nothing_carries_it_along(model, steps):
    _, equation, settings = choose(configure(model, [32, 32]), "particles")
    assert steps_per_mesh(equation, settings, on_mesh=True) == steps
    assert steps_per_mesh(equation, settings, on_mesh=False) == 1


def test_a_pause_at_any_step_changes_no_bit_while_a_field_is_held():
    config = configure(model_iii(8), [32, 32], N=5000, interactions="mesh")
    whole, paused = (started(config, "particles") for _ in range(2))
    end = 30.5 * whole.dt
    whole.advance(end)
    while paused.time < end:
        paused.advance(end, 3)
        state, paused = paused.state(), started(config, "particles", realization=1)
        paused.restore(state)
    np.testing.assert_array_equal(paused.positions(), whole.positions())


MEASURED = {
    "a trap": custom(0.1, external_potential="cos(2*pi*x)"),
    "a D of x and rho": custom("(0.02 + 0.01*x)*(1 + rho)"),
    "all at once": mixture(
        {
            "kernel": "r < 0.2",
            "external_potential": "0.2*cos(2*pi*x)*(1 + sin(40*t))",
            "reactions": {
                "0 -> a": "4*(x < 0.3)*(t > 0.1)",
                "a -> b": "3*x*rho_G",
                "2 b -> a": 2,
                "0 -> b": 9,
                "b -> a": 9,
            },
        },
        a={"diffusivity": "0.1*exp(-rho_G_b)", "pair_potential": "0.1*exp(-(r/0.2)**2)"},
        b={"diffusivity": 0.05, "speed": "1 + x", "tumble_rate": 1},
    ),
}


@pytest.mark.parametrize("name", MEASURED)
def test_a_restart_at_any_step_changes_no_bit_of_measured_steps(name):
    config = configure(MEASURED[name], [8], N=300, boundary="reflecting")
    whole, paused, other = (started(config, "particles", realization=r) for r in (0, 0, 1))
    for time in 0.05, 0.15:
        whole.advance(time)
        while paused.time < time:
            paused.advance(time, 7)
            other.restore(paused.state())
            paused, other = other, paused
            other.advance(1, 2)
    assert paused.steps == whole.steps > 32
    np.testing.assert_array_equal(paused.positions(), whole.positions())


def test_a_state_of_version_2_keeps_the_kernels_bound_until_it_is_measured():
    config = configure(model_iii(8), [128], N=5000)
    solver = started(config, "particles")
    state = {name: solver.state()[name] for name in ("positions", "numbers", "key")}
    state |= {
        "version": np.array(2),
        "clock": np.array([0, 15, solver.dt, 1, 0, 0, 0, 0, 0, 1, 0.0]),
    }
    before = solver.dt
    solver.restore(state)
    solver.advance(1, 8)
    assert solver.dt == pytest.approx(before, rel=0.5)
