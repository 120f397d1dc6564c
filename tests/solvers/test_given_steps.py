"""A given dt near the stability limit or above it is shortened, warned of or refused."""

import re

import numpy as np
import pytest

import dkrun
from dkrun.checks.step import SHORTENED, SPOILED
from dkrun.runner.estimate import check
from tests.systems import configure, custom, finished, formula, mixture, series, started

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
    assert given.dt < given.stable_dt < dt
    (rho,), (right,) = (series(each, [0.3]) for each in (given, short))
    assert np.abs(rho - right).max() < 0.02 * np.ptp(right)
    assert given.steps_by_bound().keys() - {"given"}
    assert short.steps_by_bound() == {"given": 1500}


def test_a_drift_that_makes_the_step_unstable_for_swimmers_shortens_it():
    solver = started(run(PUSHED, dt=0.025), "deterministic")
    solver.advance(20.0)
    assert "given" not in solver.steps_by_bound()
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


@pytest.mark.parametrize("other", [{"diffusivity": "0.01*rho"}, {"speed": 0.01, "diffusivity": 0}])
def test_steps_are_shortened_whichever_species_makes_them_unstable(other):
    model = mixture(A=other, B={"diffusivity": "0.05*(1 + t)"})
    solver = started(run(model, {"B": WAVE}, dt=0.009), "deterministic")
    solver.advance(4.0)
    assert np.ptp(solver.densities()[1]) < 1e-3


@pytest.mark.parametrize(("end", "warned"), [(0.09, False), (0.36, True)])
def test_a_run_that_ends_in_unstable_steps_says_so(end, warned, tmp_path):
    config = run(custom("0.05*(1 + t)"), dt=0.009, framework="deterministic")
    with finished(config, tmp_path, time__end=end, output={"samples": 2, "snapshots": 2}) as result:
        assert (SPOILED in result["deterministic"].attrs["warnings"]) == warned


def test_a_sample_that_unstable_steps_spoiled_is_still_warned_of_after_an_extension(tmp_path):
    config = run(custom("0.05 + 0.13*(t > 0.66)*(t < 0.7)"), dt=0.004, framework="deterministic")
    for end in 0.7, 1.4:
        longer = config.updated({"time.end": end, "output": {"samples": 8, "snapshots": 2}})
        with dkrun.simulate(longer, tmp_path / "run.h5", resume=True, quiet=True) as result:
            assert SPOILED in result["deterministic"].attrs["warnings"]


@pytest.mark.parametrize(
    ("model", "scheme", "dt"),
    [
        (custom("0.5 + rho"), "lattice", 7e-4),
        (custom(0, speed=1, tumble_rate=2), "auto", 0.1),
        (
            mixture(A={"diffusivity": "exp(4*rho_B - 2)"}, B={"diffusivity": "exp(2 - 4*rho_A)"}),
            "auto",
            3e-4,
        ),
    ],
)
def test_a_stable_step_that_spoils_the_variance_is_warned_of(model, scheme, dt):
    def warnings(step, framework="dk"):
        keys = {"N": 10**8, "scheme": scheme, "initial": {"perturbation": 0}}
        config = configure(model, [16], end=100, dt=step, framework=framework, **keys)
        return " ".join(check(config, timed=False).warnings)

    named = re.search(r"variance of short waves .* Use (\S+) or less", warnings(dt))
    assert warnings(float(named[1])) == warnings(dt, "deterministic") == ""


def test_converge_does_not_halve_a_step_that_the_run_does_not_keep_to():
    config = run(STIFF, dt=4e-3, framework="deterministic", output={"samples": 4})
    report = dkrun.converge(config, quiet=True)
    assert not report.converged
    assert "does not keep to time.dt" in report.advice[0]
