"""The least of the processes' bounds sets the step, and the user is told which one that is."""

import math

import pytest

import dkrun
from dkrun.cli.overview import overview
from dkrun.runner.estimate import check
from dkrun.solvers.stepping import clock
from dkrun.solvers.stepping.bounds import NAMES, Bounds
from scripts import abilities
from tests.systems import configure, custom, finished, model_iii, model_iv, started

WELL = custom(0.1, external_potential="cos(2*pi*x)")
SWIMMERS = custom(0, speed=1, tumble_rate=50)
#: A model, its framework and other keys, and the bound that sets its step.
CASES = [
    (custom(), "dk", {}, "stability"),
    (custom(), "dk", {"dt": 1e-5}, "given"),
    (custom(), "particles", {}, "output times"),
    (custom(1e-6), "dk", {"dt": 1.0}, "output times"),
    ({"name": "II"}, "particles", {"boundary": "periodic"}, "diffusion"),
    (custom(0.05, drift=[0.6]), "deterministic", {}, "drift"),
    (WELL, "particles", {}, "external potential"),
    (model_iv(0.07), "particles", {"end": 10}, "interactions"),
    (custom(10), "particles", {"boundary": "absorbing"}, "open walls"),
    (custom(0.01, reactions={"A -> 0": 20, "0 -> A": 20}), "dk", {}, "reactions"),
    (custom(0, speed="2 + cos(2*pi*x)"), "particles", {}, "swimming"),
    (SWIMMERS, "particles", {}, "turning"),
    (SWIMMERS, "dk", {"scheme": "lattice"}, "turning"),
    (custom(0, levy={"index": 1, "coefficient": 2}), "dk", {}, "flights"),
    (custom("0.01*(1 + sin(50*t))"), "deterministic", {}, "time dependence"),
    (
        custom(),
        "particles",
        {"output": {"currents": {"J": "cos(2*pi*x)"}}},
        "currents",
    ),
    (model_iii(8), "deterministic", {"initial": {"perturbation": 0.3}}, "error control"),
]


@pytest.mark.parametrize(("model", "framework", "keys", "bound"), CASES)
@pytest.mark.usefixtures("single_steps")
def test_check_and_the_result_name_the_bound(model, framework, keys, bound, tmp_path):
    keys = {"end": 0.1, "N": 500, "output": {"samples": 3, "snapshots": 2}, **keys}
    config = configure(model, [24], framework=framework, **keys)
    report = check(config, timed=False)
    assert report.bounds == {framework: bound}
    assert ("(given)" if bound == "given" else f"set by {bound})") in overview(config, report)
    assert 0 < report.dt[framework] <= config.time.end / 2
    with finished(config, tmp_path) as result:
        assert result[framework].attrs["dt_bound"] == bound


def test_every_bound_has_a_case_and_is_in_the_manual():
    assert {case[-1] for case in CASES} == set(NAMES)
    assert all(f"`{name}`" in abilities.PAGE.read_text(encoding="utf-8") for name in NAMES)


def test_the_least_bound_is_taken_whichever_process_has_it():
    state = clock.new_clock(None, 0.5)
    clock.limit_step(state, (Bounds(unstable_from=1.0, drift=4.0), Bounds(9.0, flights=3.0)))
    assert (state[clock.LIMIT], state[clock.STABLE]) == (1.5, 1)
    assert NAMES[int(state[clock.BOUND])] == "flights"
    clock.limit_step(state, (Bounds(drift=math.nan), Bounds(flights=3.0)))
    assert state[clock.FAULT] == clock.NOT_FINITE


@pytest.mark.parametrize("framework", ["dk", "lattice"])
@pytest.mark.parametrize("dt", ["auto", 1e-3])
@pytest.mark.parametrize("terms", [{}, {"speed": 0.1}])
def test_a_drift_that_turns_undefined_stops_the_run(terms, dt, framework):
    model = custom(0.1, drift=["0.1*sqrt(0.05 - t)"], **terms)
    with pytest.raises(dkrun.Diverged, match="undefined"):
        started(configure(model, [8], dt=dt), framework).advance(0.1)


@pytest.mark.usefixtures("single_steps")
def test_a_restored_solver_finds_its_own_bounds_whatever_it_ran_before():
    config = configure(custom(), [16])
    stored = started(config, "dk").state()
    stored["clock"][[clock.LIMIT, clock.BOUND]] = 1e-5, 0
    used = started(config, "dk")
    used.restore(stored)
    used.advance(0.1)
    assert used.steps_by_bound() == {"stability": math.ceil(0.1 / (0.45 / 16**2))}


def test_the_result_names_the_bound_of_most_steps_however_often_the_run_stops(tmp_path):
    """The pulse sets the first steps, and the grid the many that follow."""
    model = custom("1 + exp(-t/1e-4)")
    config = configure(model, [24], end=0.5, framework="dk", realizations=2, output={"samples": 3})
    assert check(config, timed=False).bounds == {"dk": "time dependence"}
    solver = started(config, "dk")
    solver.advance(0.5)
    steps = solver.steps_by_bound()
    assert steps["stability"] > steps["time dependence"] > 10
    assert sum(steps.values()) == solver.steps

    options = {"workers": 1, "quiet": True, "resume": True}
    for _ in range(3):
        with pytest.raises(dkrun.Stopped):
            dkrun.simulate(config, tmp_path / "run.h5", max_wall_time=1e-9, **options)
    with dkrun.simulate(config, tmp_path / "run.h5", **options) as result:
        assert result["dk"].attrs["dt_bound"] == "stability"
