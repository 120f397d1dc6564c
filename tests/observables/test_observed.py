"""The user's observables, the correlation and the displacement, against exact results."""

import re

import numpy as np
import pytest

from dkrun import InputError, RunError, converge, linear_theory, load_config
from dkrun.cli.summary import closing_summary
from dkrun.observables.registry import observables_for
from tests.runner.helpers import stop_early
from tests.systems import (
    agrees,
    configure,
    custom,
    finished,
    kuramoto,
    model_iv,
    with_wrong_noise,
    within_error,
)

NOISY = [("particles", "auto"), ("dk", "auto"), ("dk", "lattice")]
#: Ornstein-Uhlenbeck's process with rate 4, about x = 1.2, from a Gaussian at x = 1.
TRAP = configure(
    custom("0.05", external_potential="2*(x - 1.2)**2"),
    [100],
    length=2,
    boundary="reflecting",
    end=0.5,
    N=400,
    initial={"kind": "gaussian", "width": 0.08},
    output={"observe": {"x": "x"}, "samples": 6, "snapshots": 2},
)


@pytest.mark.parametrize(("framework", "scheme"), NOISY)
def test_the_centre_in_a_trap_has_an_nth_of_one_particles_variance(tmp_path, framework, scheme):
    def centres(config):
        with finished(config, tmp_path, framework=framework, scheme=scheme) as result:
            return result[framework]["observed_x"]

    config = TRAP.updated(
        {"realizations": 400, "time.dt_scale": 1 if framework == "particles" else 0.3}
    )
    decay, x = np.exp(-4 * np.linspace(0, 0.5, 6)), centres(config)
    mean, variance = 1.2 - 0.2 * decay, 0.08**2 * decay**2 + 0.05 / 4 * (1 - decay**2)
    # Euler's steps and the cells misplace the mean by up to 0.3% of the way that it goes.
    assert agrees(x, mean, bias=0.003 * 0.2)
    assert agrees((x - x.mean(axis=0)) ** 2, variance / 400)
    wrong = centres(with_wrong_noise(config))
    assert not agrees(((wrong - wrong.mean(axis=0)) ** 2 / variance).mean(axis=1), 1 / 400)


@pytest.mark.parametrize("shape", [[7], [6, 5], [4, 5, 3]])
def test_particles_use_their_positions_and_fields_their_cells(tmp_path, shape):
    observe = {"wave": "a*cos(x + t)", "right": "x > 0.45", "crowd": "rho", "all": 1}
    output = {"observe": observe, "samples": 3, "snapshots": 3}
    config = configure(custom(parameters={"a": 2}), shape, length=1.5, end=0.1, output=output)
    with finished(config, tmp_path, initial__perturbation=0) as result:
        particles, field, smooth = result.series
        x = particles["positions"][-1, :, 0]
        rho, V = field["density"][-1], 1.5 ** len(shape) / np.prod(shape)
        along = rho.reshape(shape[0], -1).sum(axis=1) * V
        expected = [
            (particles, "wave", np.mean(2 * np.cos(x + 0.1))),
            (particles, "right", np.mean(x > 0.45)),
            (particles, "crowd", np.sum(particles["density"][-1] ** 2) * V),
            (field, "wave", along @ (2 * np.cos(field["x"] + 0.1))),
            (field, "crowd", np.sum(rho**2) * V),
            (field, "all", 1),
        ]
        for series, name, value in expected:
            assert series[f"observed_{name}"][0, -1] == pytest.approx(value, rel=1e-12)
        # The step runs through a cell, which counts by its part.
        assert smooth["observed_right"][0, -1] == pytest.approx(0.7, abs=0.1 / shape[0])
        assert list(result.summary()[0])[-4:-2] == ["observed_crowd", "observed_crowd_error"]
        assert re.search(r"mean all +1 +1 +1\n", closing_summary(result))


def test_one_realization_knows_its_error_in_a_trap_but_not_in_a_double_well(tmp_path):
    seeds = {"parameters": {"seed": list(range(30))}}
    config = TRAP.updated({"framework": "dk", "time.end": 30, "output.samples": 201, "N": 10**5})
    with finished(config, tmp_path, sweep=seeds, grid__shape=40) as result:
        rows = [(row["observed_x"], row["observed_x_error"]) for row in result.summary()]
    values, errors = np.array(rows, float).T
    assert 0.6 < values.std(ddof=1) / np.nanmedian(errors) < 1.6
    wells = custom("0.05", external_potential="0.4*cos(2*pi*x)")
    with finished(config, tmp_path, model=wells, initial="steady") as result:
        assert result.summary()[0]["observed_x_error"] is None


def test_converge_takes_an_observable_like_a_built_in():
    report = converge(TRAP.updated({"framework": "deterministic"}), workers=1, quiet=True)
    assert [each.quantity for each in report.comparisons].count("observed_x") == 2


@pytest.mark.parametrize(("framework", "scheme"), NOISY)
def test_the_correlation_decays_at_the_collective_rate(tmp_path, framework, scheme):
    output = {"measure": "correlation", "samples": 401, "average_from": 0.2, "lags": 6}
    config = configure(kuramoto(1), [32], end=4, framework=framework, scheme=scheme, output=output)
    config = config.updated({"N": 300, "sweep.parameters.seed": list(range(10))})
    with finished(config, tmp_path) as result:
        F, first = np.array([series["correlation"] for series in result.series]), result.series[0]
        np.testing.assert_allclose(F[0, 0], first["structure_function"], rtol=1e-12)
        lag, k = first["lag"][:, None], first["k"][:2]
    np.testing.assert_allclose(lag[:, 0], 0.01 * np.arange(6))
    mean, error = F[..., :2].mean(axis=0), F[..., :2].std(axis=0, ddof=1) / np.sqrt(10)
    collective = np.array([0.5, 1])
    assert within_error(mean, np.exp(-(k**2) * collective * lag) / (300 * collective), error)
    assert not within_error(mean, np.exp(-(k**2) * lag) / (300 * collective), error)
    theory = linear_theory(config, k)
    np.testing.assert_allclose(theory.growth_rate, -(k**2) * collective, rtol=1e-6)
    np.testing.assert_allclose(theory.structure_function, 1 / (300 * collective), rtol=1e-6)


def test_the_correlations_memory_does_not_grow_with_the_run(tmp_path):
    sizes = []
    for samples in 41, 401:
        output = {"measure": "correlation", "samples": samples, "lags": 8}
        config = configure(custom(), [16], end=0.1, framework="dk", output=output)
        (observable,) = [o for o in observables_for(config, "dk") if o.name == "correlation"]
        rows = {"amplitudes": np.ones((samples, 9), complex), "on_time": np.ones(samples, bool)}
        sizes.append(sum(array.nbytes for array in observable.accumulate({}, rows).values()))
    assert sizes[0] == sizes[1]


@pytest.mark.parametrize("length", [[0.5], [1, 0.3], [0.4, 0.5, 0.6]])
@pytest.mark.parametrize("pair", [None, "1e-9*exp(-(r/0.04)**2)"])
def test_free_particles_spread_as_2dDt_long_after_crossing_the_box(tmp_path, length, pair):
    d, N, end = len(length), 2000, 1e-4 if pair else 20
    output = {"measure": ["msd"], "samples": 5, "snapshots": 5}
    model = custom("0.7", pair_potential=pair)
    config = configure(model, [8] * d, length=length, end=end, N=N, output=output)
    with finished(config, tmp_path, framework="particles") as result:
        series = result["particles"]
        expected = 2 * d * 0.7 * series["time"]
        assert within_error(series["msd"], expected, expected * np.sqrt(2 / d / N))
        assert not within_error(series["msd"], 1.2 * expected, expected * np.sqrt(2 / d / N))
        assert result.summary()[0]["msd"] == pytest.approx(series["msd"][2:].mean())
        unwrapped = series["positions"] + series["images"] * length
        if not pair:
            np.testing.assert_allclose(
                np.square(unwrapped - unwrapped[0]).sum(2).mean(1), series["msd"]
            )


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"output.observe": {"mass": "x"}}, "mass already has a meaning"),
        ({"output.observe": {"R": "x"}}, "R already has a meaning"),
        ({"output.observe": {"a b": "x"}}, "a name is a letter"),
        ({"output.observe": {"a": "x", "a_error": "x"}}, "collide with the error of a"),
        ({"output.observe": {"a": "z"}}, "unknown name 'z'"),
        (
            {"output.observe": {"a": "1/(x - 0.3)"}},
            r"output\.observe\.a: .* not finite at x = 0\.3",
        ),
        ({"output.observe": {"a": "sqrt(x - 0.5)"}}, "not finite"),
        ({"output.measure": "bond_order"}, "needs a 2D box"),
        (
            {"output.measure": "correlation", "output.spacing": "log"},
            "needs output.spacing: linear",
        ),
        ({"output.first_time": 0.1}, "needs output.spacing: log"),
        ({"time.stop_when": "centre > 1"}, "unknown name 'centre'"),
        ({"time.stop_when": "R > 1"}, "never changes"),
        ({"time.stop_when": "mass"}, "is no condition"),
        ({"time.stop_when": "pattern_power > 1", "model": custom()}, "no fixed wavenumber"),
    ],
)
def test_what_cannot_be_measured_is_refused_by_name(tmp_path, changes, message):
    with pytest.raises(InputError, match=message):
        stop_early(load_config(configure(model_iv(0.1), [64]), changes), tmp_path / "run.h5")


def test_an_observable_that_stops_being_finite_ends_the_run_with_its_name(tmp_path):
    config = configure(custom(), [8], output={"observe": {"late": "sqrt(0.5 - t)"}})
    with pytest.raises(RunError, match=r"observable late.* is not finite at t = 0\.51"):
        finished(config, tmp_path)


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_infinities_of_both_signs_give_only_the_message(tmp_path):
    observe = {"late": "(x - 0.5)/(t < 0.5)"}
    config = configure(custom(), [8], framework="deterministic", output={"observe": observe})
    with pytest.raises(RunError, match=r"observable late.* is not finite at t = 0\.5"):
        finished(config, tmp_path)


def test_log_spacing_finer_than_the_step_is_warned_of(tmp_path, caplog):
    config = configure(custom(), [8], dt=1e-3, framework="dk", output={"spacing": "log"})
    finished(config, tmp_path).close()
    assert "finer than the step" in caplog.text
    caplog.clear()
    finished(config, tmp_path, output__first_time=0.1, output__samples=11).close()
    assert not caplog.text
