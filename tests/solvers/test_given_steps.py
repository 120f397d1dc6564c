"""A given dt that a force or a dependence on the densities makes unstable is shortened."""

import numpy as np
import pytest

import dkrun
from dkrun.checks.step import SHORTENED
from dkrun.runner.estimate import check
from tests.systems import configure, custom, formula, mixture, series, started

WAVE = "1 + 0.2*cos(2*pi*x) + 0.01*(x < 0.5)"
STIFF = custom("0.05*rho**3", speed=1, tumble_rate=10)
RATIO = mixture(A={"diffusivity": "0.05*(2*rho_A/rho)**4"}, B={"diffusivity": 0.01})
PUSHED = custom(0.001, speed=0.1, tumble_rate=1, drift=[2])


def run(model, density=WAVE, **keys):
    return configure(model, [32], initial=formula(density), end=0.3, N=10**14, **keys)


@pytest.mark.parametrize("framework", ["deterministic", "dk", "lattice"])
@pytest.mark.parametrize(
    ("model", "density", "dt"), [(STIFF, WAVE, 4e-3), (RATIO, {"A": WAVE}, 5e-3)]
)
def test_shortened_steps_give_the_result_of_short_ones(model, density, dt, framework):
    given, short = (started(run(model, density, dt=each), framework) for each in (dt, 2e-4))
    assert given.dt < given.stable_dt < dt < given.longest_given_dt()
    (rho,), (right,) = (series(each, [0.3]) for each in (given, short))
    assert np.abs(rho - right).max() < 0.02 * np.ptp(right)
    assert "stability" in given.steps_by_bound()
    assert short.steps_by_bound() == {"given": 1500}


def test_a_drift_that_makes_the_step_unstable_for_swimmers_shortens_it():
    solver = started(run(PUSHED, dt=0.025), "deterministic")
    solver.advance(20.0)
    assert set(solver.steps_by_bound()) == {"stability"}
    assert np.ptp(solver.density()) < 1e-3


@pytest.mark.parametrize("framework", ["deterministic", "dk"])
def test_a_step_that_is_unstable_for_free_swimmers_is_refused(framework):
    with pytest.raises(dkrun.InputError, match="largest stable step"):
        check(run(STIFF, dt=0.008, framework=framework))


@pytest.mark.parametrize("framework", ["deterministic", "lattice"])
def test_a_coupling_of_small_diffusivities_leaves_the_limit_to_the_speed(framework):
    swimmer = {"diffusivity": "1e-4*(2*rho_B)**4", "speed": 1, "tumble_rate": 1}
    coupled, apart = (
        started(run(mixture(A=swimmer, B={"diffusivity": D}), {"A": WAVE}), framework).stable_dt
        for D in ("1e-4*(1 + 0.01*rho_A)", 1e-4)
    )
    assert coupled == pytest.approx(apart, rel=0.01)


def test_no_warning_comes_where_the_output_times_keep_the_steps_shorter_still():
    config = run(STIFF, dt=4e-3, framework="deterministic", output={"samples": 1000})
    assert not check(config, timed=False).warnings


#: Its D is small at the start, and grows as the well fills.
FILLING = custom("0.02*rho**2", speed=0.1, tumble_rate=10, external_potential="0.3*cos(2*pi*x)")


@pytest.mark.parametrize(
    ("model", "dt", "before", "after"),
    [(STIFF, 4e-3, 1, 1), (FILLING, 4e-3, 0, 1), (STIFF, 1e-3, 0, 0)],
)
def test_the_user_is_told_once_and_the_file_keeps_it(model, dt, before, after, tmp_path, caplog):
    config = run(model, dt=dt, framework="deterministic", output={"samples": 4, "snapshots": 2})
    assert sum(SHORTENED in line for line in check(config, timed=False).warnings) == before
    caplog.clear()
    with dkrun.simulate(config, tmp_path / "run.h5", quiet=True) as result:
        assert result["deterministic"].attrs["warnings"].count(SHORTENED) == after
    assert caplog.text.count(SHORTENED) == after


def test_converge_does_not_halve_a_step_that_the_run_does_not_keep_to():
    config = run(STIFF, dt=4e-3, framework="deterministic", output={"samples": 4})
    report = dkrun.converge(config, quiet=True)
    assert not report.converged
    assert "does not keep to time.dt" in report.advice[0]
