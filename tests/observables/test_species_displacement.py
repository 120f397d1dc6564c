"""The msd of each species."""

import numpy as np
import pytest

import dkrun
from dkrun.cli.summary import closing_summary
from dkrun.models.building import build_equation
from dkrun.observables import displacement
from dkrun.theory.displacement import free_species
from tests.plotting.test_content import line
from tests.runner.helpers import contents, differences, stop_early
from tests.systems import WRONG, configure, custom, finished, within_error

OUTPUT = {"measure": ["msd"], "samples": 5, "snapshots": 5}
SLOW, FAST = {"diffusivity": 0.2}, {"diffusivity": 1}


def tracked(species, terms=None, shape=(4,), **keys):
    keys = {"framework": "particles", "output": OUTPUT} | keys
    return configure(custom(species=species, **(terms or {})), list(shape), **keys)


@pytest.mark.parametrize("d", [1, 2, 3])
def test_each_species_spreads_by_its_own_motion(tmp_path, d):
    config = tracked({"slow": SLOW, "swims": SLOW | {"speed": 2, "tumble_rate": 3}}, shape=[4] * d)
    with finished(config, tmp_path, N=20_000) as result:
        t, found = result["particles"]["time"], result["particles"]["species_msd"]
        np.testing.assert_allclose(found.mean(axis=1), result["particles"]["msd"])
    expected = 0.4 * d * t[:, None] + np.outer(8 / 9 * (3 * t + np.expm1(-3 * t)), [0, 1])
    error = expected * np.sqrt(2 / d / 10_000)
    assert within_error(found, expected, error)
    assert not within_error(found, WRONG * expected, error)
    for s in 0, 1:
        np.testing.assert_allclose(free_species(build_equation(config), s, t), expected[:, s])


def test_one_tracer_has_the_error_of_its_realizations(tmp_path):
    config = tracked({"tracer": FAST | {"share": 0.02}, "bath": SLOW}, N=50, realizations=400)
    with finished(config, tmp_path) as result:
        (row,), summary = result.summary(), result["particles"].attrs
        assert "final msd of tracer" in closing_summary(result)
    assert within_error(row["msd_of_tracer"], 1.5, row["msd_of_tracer_error"])
    assert not within_error(row["msd_of_tracer"], 0.3, row["msd_of_tracer_error"])
    # A squared Gaussian has the kurtosis 15, so its scatter is known to √(14/4n).
    error = summary["final_msd_of_tracer_error"] / (2 * np.sqrt(2 / 400))
    assert within_error(error, 1, np.sqrt(14 / 4 / 400))


def test_a_particle_counts_for_the_species_that_it_has_become(tmp_path):
    reactions = {"A -> B": 2, "B -> 2 B": 1}
    config = tracked({"A": SLOW | {"share": 1}, "B": FAST}, {"reactions": reactions}, N=20_000)
    with finished(config, tmp_path) as result:
        series = result["particles"]
        found, counts = series["species_msd"], series["species_msd_count"]
        assert "msd" not in series.attrs["warnings"]
        assert result.summary()[0]["msd_of_B"] == pytest.approx(found[2:, 1].mean())
    assert np.isnan(found[0, 1])
    np.testing.assert_array_equal(counts.sum(axis=1), 20_000)
    as_A = 1 / 2 - 1 / np.expm1(2)  # The mean time of the change, given that it came by t = 1.
    expected = np.array([0.4, 0.4 * as_A + 2 * (1 - as_A)])
    error = expected * np.sqrt(np.array([2, 2.3]) / counts[-1])
    assert within_error(found[-1], expected, error)
    assert not within_error(found[-1], [0.4, 2], error)
    assert free_species(build_equation(config), 1, np.ones(1)) is None


def test_held_noise_counts(tmp_path):
    terms = {"pair_potential": "1e-9*exp(-(r/0.04)**2)"}
    with finished(tracked({"A": FAST}, terms, end=1e-4, N=2000), tmp_path) as result:
        series = result["particles"]
        np.testing.assert_array_equal(series["species_msd"][:, 0], series["msd"])
        assert within_error(series["species_msd"][1:, 0] / series["time"][1:], 2, 2 / 1000**0.5)


def test_a_species_without_particles_has_no_msd(tmp_path):
    config = tracked({"A": {}, "A_error": {}, "none": {"share": 0}}, realizations=2)
    with finished(config, tmp_path) as result:
        series, (row,) = result["particles"], result.summary()
        assert np.isnan(series["species_msd"]).all(axis=0).tolist() == [False, False, True]
        assert "none has no particle" in series.attrs["warnings"]
        assert row["msd_of_none"] is None
        assert row["msd_of_(A_error)"] == pytest.approx(series["species_msd"][2:, 1].mean())
        assert row["msd_of_A_error"] < row["msd_of_A"] / 4
    dkrun.plot(tmp_path / "run.h5", output=tmp_path / "msd.png", kind="msd", dpi=40)


@pytest.mark.parametrize("terms", [{}, {"reactions": {"A -> B": 0.5}}])
@pytest.mark.parametrize("realizations", [1, 3])
def test_a_run_that_began_without_these_rows_finishes(tmp_path, monkeypatch, terms, realizations):
    config = tracked({"A": SLOW, "B": FAST}, terms, realizations=realizations)
    config = config.updated({"output.samples": 301, "output.average_from": 0})
    finished(config, tmp_path, "whole").close()
    start = displacement.Displacement.__init__

    def without_species(self, subject):
        start(self, subject)
        self.history, self._columns = self.history[:-2], {}

    with monkeypatch.context() as patch:
        patch.setattr(displacement.Displacement, "__init__", without_species)
        stop_early(config, tmp_path / "parts.h5", 2)
    with dkrun.simulate(
        config, tmp_path / "parts.h5", resume=True, workers=1, quiet=True
    ) as result:
        series = result["particles"]
        assert "measured no msd for each species" in series.attrs["warnings"]
        assert "msd_of_A" not in series.attrs
        found = series["species_msd"]
    whole, parts = (contents(tmp_path / f"{name}.h5") for name in ("whole", "parts"))
    changed = differences(whole, parts, ignore=("warnings",))
    assert all("species_msd" in name or "msd_of" in name or "restart" in name for name in changed)
    expected = np.frombuffer(whole["particles/species_msd"][1]).reshape(-1, 2)
    known = np.isfinite(found)
    assert not known[0].any()
    assert known[-1].all()
    np.testing.assert_array_equal(found[known], expected[known])


def test_converge_compares_each_species():
    config = tracked({"A": SLOW, "B": FAST}, realizations=8)
    report = dkrun.converge(config, workers=1, quiet=True)
    assert {"msd_of_A", "msd_of_B"} <= {each.quantity for each in report.comparisons}


def test_realizations_that_stop_early_leave_nan(tmp_path):
    config = tracked({"A": SLOW, "B": FAST}, realizations=2)
    with finished(config, tmp_path, time__stop_when="t > 0.2") as result:
        known = np.isfinite(result["particles"]["species_msd"]).all(axis=1)
        assert known.tolist() == [True, True, False, False, False]
        assert "msd" not in result["particles"].attrs["warnings"]
    dkrun.plot(tmp_path / "run.h5", output=tmp_path / "msd.png", kind="msd", dpi=40)


def test_a_sweep_shows_the_msd_of_one_species(tmp_path, figure):
    species = {"A": SLOW, "A_error": {"diffusivity": "d"}}
    sweep = {"parameters": {"model.parameters.d": [1, 3]}}
    config = tracked(species, {"parameters": {"d": 1}}, N=2000, realizations=4, sweep=sweep)
    with finished(config, tmp_path) as result:
        rows = result.summary()
    for column, label, expected in (
        ("msd_of_A", "msd of A in", [0.3, 0.3]),
        ("msd_of_(A_error)", "msd of A_error in", [1.5, 4.5]),
    ):
        (axes,) = figure("sweep", tmp_path / "run.h5", quantities=(column,)).axes
        assert axes.get_ylabel().startswith(label)
        shown = line(axes, "particles").get_ydata().tolist()
        assert shown == [row[column] for row in rows]
        assert shown == pytest.approx(expected, rel=0.1)
        bars = [np.ptp(bar[:, 1]) / 2 for bar in axes.collections[0].get_segments()]
        assert bars == pytest.approx([row[f"{column}_error"] for row in rows])
