"""`time.stop_when`."""

import numpy as np
import pytest

from dkrun import open_result
from dkrun.cli.summary import closing_summary
from dkrun.formula.term import Term
from dkrun.observables.base import Observable
from dkrun.observables.crossing import LAST_SAMPLES, bracket_crossings
from dkrun.observables.passage import Passage
from dkrun.observables.registry import observables_for, readings_of
from dkrun.observables.survival import has_gone_flat, mean_passage_time
from tests.runner.helpers import CRYSTAL, changed, differences, run, stop_early
from tests.systems import configure, custom, finished, formula, within_error

#: All that is measured at once, with realizations that stop early, late and never.
EVERYTHING = changed(
    CRYSTAL,
    realizations=6,
    time__stop_when="(left > 0.507)*(t > 0.2)",
    output={
        "samples": 9,
        "snapshots": 5,
        "lags": 3,
        "observe": {"left": "x < 0.5", "height": "y"},
        "measure": ["clusters", "bond_order", "correlation", "msd"],
    },
)


@pytest.mark.parametrize("end", [0.6, 0.1])
def test_a_free_particle_leaves_an_interval_in_the_exact_mean_time(tmp_path, end):
    """From the middle of a width 2a that takes a²/2D. Looking only every Δ widens it."""
    spacing, a = 0.005, 0.5
    output = {"observe": {"far": "abs(x - 2)"}, "samples": round(end / spacing) + 1, "snapshots": 2}
    config = configure(
        custom(), [4001], length=4, N=1, end=end, framework="particles", output=output
    )
    changes = {"time__stop_when": f"far > {a}", "initial": {"kind": "gaussian", "width": 1e-6}}
    with finished(
        config, tmp_path, realizations=400, grid__boundary="reflecting", **changes
    ) as result:
        (row,), series = result.summary(), result["particles"]
        times, far = series["first_passage_time"], series["observed_far"]
        # A realization runs on to the first sample after its passage.
        earlier = np.append(-np.inf, series["time"][:-1])
        np.testing.assert_array_equal(np.isnan(far), earlier >= times[:, None])
        sampling = series.attrs["passage_sampling_error"]
        assert "the spacing of the samples" in series.attrs["warnings"]
        np.testing.assert_array_equal(series["realization_count"], np.isfinite(far).sum(axis=0))
        assert f"({row['passed']} of 400 passed)" in closing_summary(result)
    assert row["passed"] == np.isfinite(times).sum() == (np.nanmax(far, axis=1) > a).sum()
    mean, error = row["first_passage_time"], row["first_passage_time_error"]
    scatter = np.sqrt(error**2 - sampling**2)
    seen = (a + 0.5826 * np.sqrt(2 * spacing)) ** 2 / 2 - spacing / 2
    assert within_error(mean, seen, scatter)
    assert scatter < 0.1 * seen
    # The sampling error is the delay from the passages that no sample saw.
    assert sampling == pytest.approx(seen - a**2 / 2, rel=0.35)
    assert row["observed_far"] is None
    if end < seen:
        assert not within_error(np.nanmean(times), seen, scatter)


def passage(config, folder, condition, **changes):
    """The attributes of a run's only series, and its closing summary."""
    with finished(config, folder, time__stop_when=condition, **changes) as result:
        return dict(result.series[0].attrs), closing_summary(result)


@pytest.mark.parametrize("framework", ["particles", "deterministic"])
def test_half_the_mass_is_absorbed_between_two_samples(tmp_path, framework):
    """The Fourier series gives t = 0.04918. The samples are at 0.04 and 0.06."""
    keys = {"N": 10_000, "realizations": 16, "seed": 2, "framework": framework}
    config = configure(custom(), [32], end=2, boundary="absorbing", **keys)
    found, _ = passage(config, tmp_path, "mass < 0.5")
    assert within_error(found["first_passage_time"], 0.04918, found["first_passage_time_error"])
    assert 0 < found["first_passage_time_error"] < 0.0012
    assert "Raise output.samples or lower time.end" in found["warnings"]
    found, _ = passage(config, tmp_path, "mass < 0.5", time__end=0.1)
    assert found["first_passage_time"] == pytest.approx(0.04918, rel=0.015)
    assert not found["warnings"]


DECAY = custom(0, reactions={"A -> 0": 1})


@pytest.mark.parametrize(
    ("start", "end", "output", "largest_error"),
    [
        (0, 2, {"samples": 2}, 0.6),
        (0, 2, {"samples": 5}, 0.03),
        (0, 2, {"samples": 11}, 0.004),
        (5, 7, {"samples": 101}, 4e-5),
        (-5, 7, {"samples": 101}, 0.001),
        (0, 100, {"samples": 20, "spacing": "log"}, 0.002),
    ],
)
def test_the_error_covers_a_half_life_at_any_spacing(tmp_path, start, end, output, largest_error):
    config = configure(DECAY, [2], start=start, end=end, output=output, framework="deterministic")
    found, _ = passage(config, tmp_path, "mass < 0.5")
    error = found["first_passage_time_error"]
    assert within_error(found["first_passage_time"], start + np.log(2), error)
    assert error < largest_error
    assert bool(found["warnings"]) == (error > 0.01)


def test_a_species_that_starts_empty_passes_at_its_exact_time(tmp_path):
    """The 500th of 1000 conversions comes after Σ 1/n, for n from 501 to 1000."""
    config = configure(
        custom(0, species=["A", "B"], reactions={"A -> B": 1}),
        [2],
        end=10,
        framework="dk",
        realizations=30,
        initial=formula({"A": "1", "B": "0"}, amounts="as_written"),
        output={"observe": {"b": {"of": "1", "species": "B"}}, "samples": 41},
    )
    found, _ = passage(config, tmp_path, "b > 0.4995")
    exact, error = np.sum(1 / np.arange(501, 1001)), found["first_passage_time_error"]
    assert within_error(found["first_passage_time"], exact, error)
    assert not within_error(0.75, exact, error)


@pytest.mark.parametrize(
    ("condition", "time"), [("t > 0.333", 0.333), ("(t > 0.8)*(mass < 0.5)", 0.8), ("mass > 0", 0)]
)
def test_a_time_that_the_condition_names_is_exact(tmp_path, condition, time):
    config = configure(DECAY, [2], end=2.1, framework="deterministic")
    assert passage(config, tmp_path, condition)[0]["first_passage_time"] == pytest.approx(time)


def test_one_noisy_realization_has_no_error(tmp_path):
    found, _ = passage(configure(DECAY, [2], end=2, framework="dk"), tmp_path, "mass < 0.5")
    assert within_error(found["first_passage_time"], np.log(2), 1000**-0.5)
    assert "first_passage_time_error" not in found


def branching(births, end):
    """From one particle. A population that reaches the cap does not die out."""
    model = custom(0, reactions={"A -> 2 A": f"{births}*(rho < 60)", "A -> 0": 1})
    keys = {"N": 1, "realizations": 60, "seed": 2, "output": {"samples": 201}}
    return configure(model, [2], end=end, framework="dk", **keys)


@pytest.mark.parametrize("end", [10, pytest.param(40, marks=pytest.mark.validate)])
def test_a_flat_survival_curve_gives_a_share_and_the_mean_among_those(tmp_path, end):
    """With births at 1.5 and deaths at 1, two thirds die out, after ln 3 on average."""
    found, text = passage(branching(1.5, end), tmp_path, "mass < 0.5")
    assert "first_passage_time" not in found
    for name, exact in ("passed_share", 2 / 3), ("conditional_passage_time", np.log(3)):
        assert within_error(found[name], exact, found[f"{name}_error"])
        assert found[f"{name}_error"] < 0.25 * exact
    assert "has gone flat" in found["warnings"]
    assert "share that passes" in text
    assert "first-passage time" not in text
    assert "Means are over" not in text


def test_one_species_dies_out_in_its_exact_mean_time(tmp_path):
    """The last of 5 particles decays after Σ 1/n. None can return, so no passage goes unseen."""
    config = configure(
        custom(0, species=["A", "B"], reactions={"A -> B": 1}),
        [2],
        end=15,
        N=5,
        framework="dk",
        realizations=40,
        initial=formula({"A": "1", "B": "0"}, amounts="as_written"),
        output={"observe": {"a": {"of": "1", "species": "A"}}},
    )
    found, _ = passage(config, tmp_path, "a <= 0")
    exact, error = np.sum(1 / np.arange(1, 6)), found["first_passage_time_error"]
    assert within_error(found["first_passage_time"], exact, error)
    assert found["passage_sampling_error"] < 0.1 * error < 0.03


def test_where_all_pass_the_share_is_stored_for_sweeps_but_not_shown(tmp_path):
    found, text = passage(branching(0.5, 20), tmp_path, "mass < 0.5")
    assert within_error(found["first_passage_time"], np.log(4), found["first_passage_time_error"])
    assert found["conditional_passage_time"] == found["first_passage_time"]
    assert found["passed_share"] == 1
    assert found["passed_share_error"] > 0
    assert "share that passes" not in text


def drawn(law, count, end):
    """300 ensembles of passage times, with NaN beyond the end."""
    u = np.random.default_rng(3).random((300, count))
    with np.errstate(invalid="ignore"):
        times = {
            "exponential": 1 - np.log(u),
            "power": u**-2 - 1,
            "branching": np.where(u < 2 / 3, 2 * np.log((1 - u) / (1 - 1.5 * u)), np.inf),
        }[law]
    return np.where(times < end, times, np.nan)


@pytest.mark.parametrize(
    ("law", "count", "end", "flat", "warned"),
    [
        ("exponential", 16, 5, 0, 0),
        ("exponential", 400, 5, 0, 0),
        ("exponential", 400, 1.5, 0, 1),
        ("power", 1000, 50, 0, 1),
        ("branching", 60, 20, 1, 1),
        ("branching", 16, 80, 1, 1),
        ("branching", 16, 5, None, 1),
    ],
)
def test_how_often_a_tail_is_doubted(law, count, end, flat, warned):
    config = configure(DECAY, [2], end=end).updated({"time.stop_when": "mass < 0.5"})
    (judge,) = (each for each in observables_for(config, "dk") if isinstance(each, Passage))
    ensembles, samples = drawn(law, count, end), judge.subject.timeline.samples
    doubted = [judge.tail_warning(times) is not None for times in ensembles]
    assert np.mean(doubted) == pytest.approx(warned, abs=0.1)
    if flat is not None:
        flats = [has_gone_flat(times, samples) for times in ensembles]
        assert np.mean(flats) == pytest.approx(flat, abs=0.03)


def test_a_time_that_an_earlier_release_rounded_up_is_shown_with_the_spacing():
    config = configure(DECAY, [2], end=2).updated({"time.stop_when": "mass < 0.5"})
    stored = {"first_passage_time": 0.06, "first_passage_time_error": 0.0, "passed": 1}
    (reading,) = readings_of(config, "dk", stored)
    assert reading.error == pytest.approx(0.02)


def test_a_run_that_kept_no_masses_resumes_with_times_known_to_a_sample(tmp_path, monkeypatch):
    """Earlier releases did not keep the mass of each realization."""
    config = configure(DECAY, [2], end=2, N=200, framework="dk", realizations=4)
    config = changed(config, time__stop_when="mass < 0.5", output__samples=21)
    with monkeypatch.context() as earlier:
        earlier.setattr(Passage, "__init__", Observable.__init__)
        run(config, tmp_path / "run.h5")
    run(changed(config, time__end=3), tmp_path / "run.h5", resume=True)
    with open_result(tmp_path / "run.h5") as result, finished(config, tmp_path, "new") as new:
        old, exact = (each["dk"]["first_passage_time"] for each in (result, new))
    np.testing.assert_allclose(old, np.floor(exact / 0.1) * 0.1 + 0.05)


@pytest.mark.parametrize("end", [1.2, 2, 4])
def test_the_mean_allows_for_those_that_never_pass_after_a_lag(end):
    times = 0.5 + np.random.default_rng(1).exponential(size=(300, 200))
    means = [mean_passage_time(np.where(row < end, row, np.nan), 0, end) for row in times]
    assert np.mean(means) == pytest.approx(1.5, rel=0.02)


def test_a_condition_that_never_holds_gives_no_time(tmp_path, caplog):
    config = configure(custom(), [8], end=0.1, realizations=2, framework="dk")
    with finished(config, tmp_path, time__stop_when="mass > 2") as result:
        (row,) = result.summary()
    assert (row["first_passage_time"], row["passed"]) == (None, 0)
    assert row["pattern_power"] is not None
    assert "never held" in caplog.text


def test_stopped_realizations_have_the_same_bits_after_restarts_workers_and_extensions(tmp_path):
    expected = run(EVERYTHING, tmp_path / "whole.h5")
    with open_result(tmp_path / "whole.h5") as result:
        times = result["particles"]["first_passage_time"]
    assert 0 < np.isnan(times).sum() < 6
    assert np.nanmax(times) > 0
    stop_early(EVERYTHING, tmp_path / "parts.h5", times=12)
    assert (
        differences(run(EVERYTHING, tmp_path / "parts.h5", resume=True, workers=2), expected) == []
    )

    extended = run(changed(EVERYTHING, time__end=1.3), tmp_path / "whole.h5", resume=True)
    with open_result(tmp_path / "whole.h5") as result:
        assert differences(extended, run(result.config, tmp_path / "direct.h5")) == []


def test_a_count_passes_at_one_time_wherever_the_threshold_lies_between_two_counts(tmp_path):
    """Eleven of 20 particles have decayed after Σ 1/n, for n from 10 to 20."""
    keys = {"N": 20, "realizations": 60, "framework": "dk", "output": {"samples": 16}}
    config = configure(DECAY, [2], length=0.7, end=3, **keys)
    found = [passage(config, tmp_path, f"mass < {limit}")[0] for limit in (0.451, 0.475, 0.5)]
    (time,) = {each["first_passage_time"] for each in found}
    assert within_error(time, np.sum(1 / np.arange(10, 21)), found[0]["first_passage_time_error"])


@pytest.mark.parametrize("limit", [0.5001, 0.5099])
def test_interpolating_a_count_leaves_no_bias(limit):
    """Exact decays of 100 particles. Interpolating as for a real number would be 0.003 off."""
    deaths = np.sort(np.random.default_rng(1).exponential(size=(4000, 100)), axis=1)
    exact, spacing = deaths[:, 49], 0.03
    times = spacing * (np.ceil(exact / spacing) - np.arange(LAST_SAMPLES)[:, None])
    masses = (deaths > times[..., None]).mean(axis=-1)
    condition = Term.parse("condition", f"mass < {limit}", ["mass", "t"], {})
    misses = np.mean(bracket_crossings(condition, times, {"mass": masses}, 100), axis=0) - exact
    assert within_error(misses.mean(), 0, misses.std() / np.sqrt(len(misses)))


def establishment(births, end, folder, condition="mass > 19.5", **reactions):
    model = custom(0, reactions={"A -> 2 A": births, "A -> 0": 1} | reactions)
    config = configure(model, [2], end=end, framework="dk", N=1, realizations=60, seed=1)
    return passage(config, folder, condition)[0]


@pytest.mark.parametrize(("births", "end"), [(0.5, 12), (1.3, 12), (2, 2)])
def test_those_that_have_died_out_never_pass(tmp_path, births, end):
    """By the gambler's ruin, one particle becomes 20 with the chance (1 − q)/(1 − q²⁰), q = 1/b."""
    found, q = establishment(births, end, tmp_path), 1 / births
    assert "first_passage_time" not in found
    assert within_error(found["passed_share"], (1 - q) / (1 - q**20), found["passed_share_error"])
    assert "can never pass" in found["warnings"]
    assert ("may yet pass" in found["warnings"]) == (found["passed"] + found["died_out"] < 60)


@pytest.mark.parametrize(
    "keys", [{"0 -> A": 0.01}, {"condition": "(mass > 19.5) + (t > 20) > 0"}], ids=["source", "t"]
)
def test_an_empty_box_can_pass_with_a_source_or_with_time(tmp_path, keys):
    found = establishment(0.5, 4, tmp_path, **keys)
    assert "passed_share" not in found
    assert "never held" in found["warnings"]
