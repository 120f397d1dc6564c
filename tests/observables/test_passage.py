"""`time.stop_when`."""

import numpy as np
import pytest

from dkrun import open_result
from dkrun.cli.summary import closing_summary
from dkrun.observables.passage import mean_passage_time
from tests.runner.helpers import CRYSTAL, changed, differences, run, stop_early
from tests.systems import configure, custom, finished, within_error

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
        np.testing.assert_array_equal(np.isnan(far), series["time"] > times[:, None])
        np.testing.assert_array_equal(series["realization_count"], np.isfinite(far).sum(axis=0))
        assert f"({row['passed']} of 400 passed)" in closing_summary(result)
    assert row["passed"] == np.isfinite(times).sum() == (np.nanmax(far, axis=1) > a).sum()
    exact = (a + 0.5826 * np.sqrt(2 * spacing)) ** 2 / 2
    assert within_error(row["first_passage_time"], exact, row["first_passage_time_error"])
    assert row["first_passage_time_error"] < 0.1 * exact
    assert row["observed_far"] is None
    if end < exact:
        assert not within_error(np.nanmean(times), exact, row["first_passage_time_error"])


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
