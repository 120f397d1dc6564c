"""The table that closes a run, and the messages that name what went wrong."""

import math
import re
from pathlib import Path

import pytest
import yaml
from scipy.integrate import solve_ivp

from tests.systems import custom, within_error

EPIDEMIC = {
    "model": custom(0.1, species="S, I, R", reactions={"S + I -> 2 I": 3, "I -> R": 1}),
    "initial": {"kind": "formula", "amounts": "as_written", "density": {"S": 0.99, "I": 0.01}},
    "time": {"end": 4},
}


@pytest.fixture
def simulate(dkrun):
    def run(command="simulate", **keys):
        config = {"framework": "deterministic", "grid": {"shape": 4}, "time": {"end": 1}, "seed": 1}
        Path("run.yaml").write_text(yaml.safe_dump(config | keys, sort_keys=False))
        return dkrun(f"{command} run.yaml")

    return run


def table(text):
    """The cells of each row, by the row's label."""
    rows = [re.split(r" {3,}", line.strip()) for line in text.splitlines() if line.startswith("  ")]
    return {label: cells for label, *cells in rows}


def test_a_transient_is_summed_up_by_its_final_values(simulate):
    def rates(_, y):
        return [-3 * y[0] * y[1], 3 * y[0] * y[1] - y[1], y[1]]

    exact = solve_ivp(rates, (0, 4), [0.99, 0.01, 0], rtol=1e-9, atol=1e-12).y[:, -1]
    out = simulate(**EPIDEMIC, framework=["dk", "deterministic"], N=10**5, realizations=8).out
    rows = table(out)
    for name, expected in zip("SIR", exact, strict=True):
        noisy, smooth = rows[f"final mass of {name}"]
        value, error = map(float, noisy.split(" ± "))
        assert within_error(value, expected, error)
        assert float(smooth) == pytest.approx(expected, rel=2e-3)
    assert not re.search("pattern|peak|drifting|mean", out)
    lines = [line for line in out.splitlines() if line.startswith("  final")]
    assert len({re.search(r"\S+$", line).start() for line in lines}) == 1


def test_a_steady_state_is_summed_up_by_its_means(simulate):
    model = custom(reactions={"0 -> A": 20, "A -> 0": 10})
    out = simulate(model=model, framework="dk", N=1000, realizations=8, time={"end": 5}).out
    value, error = map(float, table(out)["mean mass"][0].split(" ± "))
    assert within_error(value, 2, error)
    assert "Means are over 51 samples, from t = 2.5 to 5." in out
    assert not re.search("pattern|final", out, re.IGNORECASE)


def test_a_slow_decay_that_stands_out_of_the_noise_is_a_transient(simulate):
    model = custom(reactions={"A -> 0": 0.03})
    out = simulate(model=model, framework="dk", N=10**5, realizations=8).out
    value, error = map(float, table(out)["final mass"][0].split(" ± "))
    assert within_error(value, math.exp(-0.03), error)


@pytest.mark.parametrize("samples", [2, 3, 6, 8])
@pytest.mark.parametrize("realizations", [1, 8])
def test_a_few_samples_do_not_make_a_decay_look_settled(samples, realizations, simulate):
    keys = {"N": 10**5, "realizations": realizations, "output": {"samples": samples}}
    out = simulate(model=custom(reactions={"A -> 0": 4}), framework="dk", **keys).out
    value = float(table(out)["final mass"][0].split(" ± ")[0])
    assert within_error(value, math.exp(-4), math.sqrt(math.exp(-4) / 10**5 / realizations))


def test_a_number_has_the_digits_that_its_error_needs(simulate):
    initial = {"kind": "formula", "amounts": "as_written", "density": 100}
    keys = {"N": 10**9, "realizations": 4, "output": {"observe": {"all": 1, "left": "x < 0.5"}}}
    rows = table(simulate(model=custom(), framework="dk", initial=initial, **keys).out)
    assert rows["mean all"] == ["100"]
    assert re.fullmatch(r"\d\d\.\d{5,} ± \S+", rows["mean left"][0])


@pytest.mark.parametrize(("samples", "warned"), [(101, True), (201, True), (1001, False)])
def test_samples_at_one_phase_of_a_cycle_are_warned_of(samples, warned, simulate):
    model = custom(reactions={"0 -> A": "2*(1 + sin(2*pi*t))", "A -> 0": "5 + t/100"})
    err = simulate("check", model=model, time={"end": 100}, output={"samples": samples}).err
    assert err.count("those of one phase") == warned


@pytest.mark.validate
def test_a_rate_too_high_for_particles_stops_the_run(simulate):
    model = custom(0, reactions={"2 A -> A": 1e30})
    status, _, err = simulate(model=model, framework="particles", N=8)
    assert status == 1
    assert "the rate of 2 A -> A" in err


def test_converge_compares_what_the_table_shows(simulate):
    out = simulate("converge", **EPIDEMIC).out
    assert "final_mass_of_I" in out
    assert "pattern" not in out


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_converge_gives_no_mean_time_where_realizations_have_died_out(simulate):
    model = custom(0, reactions={"A -> 2 A": 2, "A -> 0": 1})
    keys = {"N": 1, "realizations": 32, "time": {"end": 6, "stop_when": "mass > 19.5"}}
    out = simulate("converge", model=model, framework="dk", grid={"shape": 2}, **keys).out
    assert "passed_share" in out
    assert "first_passage_time" not in out


@pytest.mark.parametrize(("K", "shown"), [(1, False), (4, True)])
def test_a_pattern_is_listed_only_where_there_is_one(K, shown, simulate):
    model = custom(pair_potential=f"-{K}*(1 + cos(2*pi*r))*(r < 0.5)")
    assert ("pattern power" in simulate(model=model, grid={"shape": 32}).out) == shown


def test_a_decaying_pulse_keeps_its_mass_in_the_summary(simulate):
    initial, model = {"kind": "gaussian", "width": 0.05}, custom(0.01, reactions={"A -> 0": 0.5})
    out = simulate(model=model, initial=initial, grid={"shape": 200, "length": 4}).out
    assert float(table(out)["final mass"][0]) == pytest.approx(math.exp(-0.5), rel=1e-3)
    assert "speed" not in out


@pytest.mark.parametrize(("density", "drifts"), [("x < 5", False), (1e-12, True)])
def test_the_growing_mass_of_an_invasion_is_not_called_a_drift(density, drifts, simulate):
    out = simulate(
        "sweep",
        model=custom(reactions={"A -> 2 A": 1, "2 A -> A": 1}),
        initial={"kind": "formula", "amounts": "as_written", "density": density},
        grid={"shape": 200, "length": 100, "boundary": "reflecting"},
        time={"end": 20},
        sweep={"parameters": {"model.reactions.2 A -> A": [1, 2]}},
    ).out
    assert ("Still drifting" in out) == drifts


def test_check_prints_each_starting_mass(simulate):
    assert "S = 0.99, I = 0.01, R = 0" in simulate("check", **EPIDEMIC).out


def test_negative_mass_is_reported_after_the_run(simulate):
    err = simulate(model=custom(), framework="dk", N=16, grid={"shape": 64}, time={"end": 0.01}).err
    assert re.search(r"negative mass reaches \d\d%", err)


@pytest.mark.parametrize("framework", ["particles", "dk", "deterministic"])
def test_an_explosion_is_blamed_on_the_population(framework, simulate):
    model = custom(0.01, reactions={"2 A -> 3 A": 100})
    status, _, err = simulate(model=model, framework=framework, N=100)
    assert status == 1
    assert re.search("population (has )?explode", err)
    assert "diffusivity" not in err


def test_a_singular_rate_is_blamed_by_name(simulate):
    err = simulate(model=custom(0.01, reactions={"A -> 0": "2/rho"})).err
    assert "the rate of A -> 0" in err
    assert "diffusivity" not in err


@pytest.mark.parametrize(("D", "said"), [(0, "D is 0"), (1e-9, "D is under a tenth of that")])
def test_without_diffusion_the_warning_gives_the_numerical_diffusivity(D, said, simulate):
    grid = {"shape": 32, "length": 2, "boundary": [{"reservoir": 2}, "absorbing"]}
    err = simulate(model=custom(D, drift=[3]), grid=grid).err
    added = float(re.search(r"of up to ([\d.]+), ", err)[1])
    assert added == pytest.approx(3 * (2 / 32) / 2, rel=2 / 32)  # The last cell has no inner face.
    assert said in err
    assert "% of D" not in err


@pytest.mark.parametrize("command", ["check", "simulate"])
def test_a_reservoir_that_would_fill_the_memory_is_refused_by_name(command, simulate):
    grid = {"shape": 16, "boundary": {"reservoir": 1e9}}
    status, _, err = simulate(
        command, model=custom(0.01), framework="particles", N=20000, grid=grid
    )
    assert status == 2
    assert re.search(r"\d [TP]i?B", err)
    assert "reservoir" in err
    assert not Path("run.h5").exists()
