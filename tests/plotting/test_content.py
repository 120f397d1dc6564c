"""Figures show the file's own numbers, and the right theory."""

import itertools
import shutil

import numpy as np
import pytest

import dkrun
from dkrun.config import load_config
from dkrun.models.building import build_equation
from dkrun.plotting.style import COLOURS, MARKERS
from dkrun.theory import linear
from tests.observables.test_invasion import FISHER, PULSE
from tests.observables.test_invasion import line as invasion
from tests.observables.test_passage import branching
from tests.systems import configure, custom, finished


def line(axes, label):
    (found,) = [each for each in axes.lines if each.get_label().startswith(label)]
    return found


def test_the_default_in_2d_is_each_final_density_on_one_scale(result, figure):
    particles, noisy, smooth, _ = figure(None, result("plane")).axes
    with dkrun.open_result(result("plane")) as data:
        np.testing.assert_array_equal(
            particles.lines[0].get_xydata(), data["particles"]["positions"][-1]
        )
        np.testing.assert_array_equal(noisy.images[0].get_array(), data["dk"]["density"][-1].T)
    assert noisy.images[0].norm is smooth.images[0].norm


def test_slices_and_projections(result, figure):
    with dkrun.open_result(result("cube")) as data:
        density, positions = data["dk"]["density"][0], data["particles"]["positions"][0]
    cut, flat = (figure(None, result("cube"), times=(0,), view=v) for v in ("slice", "projection"))
    np.testing.assert_allclose(cut.axes[1].images[0].get_array(), density[..., 2].T)
    np.testing.assert_allclose(flat.axes[1].images[0].get_array(), density.mean(axis=2).T)
    layer = positions[np.abs(positions[:, 2] - 0.5) < 0.1]
    np.testing.assert_array_equal(cut.axes[0].lines[0].get_xydata(), layer[:, :2])
    assert len(flat.axes[0].lines[0].get_xydata()) == 2000


def test_profiles_come_with_the_exact_mean_and_deviation(result, figure):
    _, mean, deviation = figure(None, result("steady")).axes
    x, exact = line(mean, "exact").get_data()
    np.testing.assert_allclose(exact, 0.41703 / (0.1 + x), rtol=0.01)
    expected = np.sqrt(exact * (1 - exact / 20) / (2000 / 20))
    np.testing.assert_allclose(line(deviation, "exact").get_ydata(), expected)
    with dkrun.open_result(result("steady")) as data:
        variance = data["dk"]["density_variance"]
    np.testing.assert_allclose(line(deviation, "dk").get_ydata() ** 2, variance)
    for name in COLOURS:
        drawn = line(mean, name)
        assert (drawn.get_color(), drawn.get_marker()) == (COLOURS[name], MARKERS[name])


def test_a_spreading_profile_is_averaged_over_realizations_not_time(result, figure):
    _, mean, _ = figure("profile", result("front")).axes
    with dkrun.open_result(result("front")) as data:
        np.testing.assert_array_equal(line(mean, "dk").get_ydata(), data["dk"]["ensemble_mean"][-1])
    assert "ensemble, t = 0.01" in mean.get_title("left")


def test_barenblatt_is_not_drawn_once_it_has_met_the_walls(figure, tmp_path):
    config = {"model": "II", "framework": "deterministic", "initial": "barenblatt"}
    config |= {"grid": {"shape": 30}, "time": {"start": 0.001, "end": 0.03}}
    dkrun.simulate(config, tmp_path / "walls.h5", workers=1, quiet=True).close()
    for time, expected in ((0.01, True), (0.03, False)):
        (axes,) = figure("profile", tmp_path / "walls.h5", times=(time,)).axes
        assert ("Barenblatt" in axes.get_legend_handles_labels()[1]) == expected


def test_the_front_has_its_exponent_barenblatt_and_the_inset(result, figure):
    (axes,) = figure(None, result("front")).axes
    t, fitted = line(axes, "deterministic").get_data()
    assert np.polyfit(np.log(t), np.log(fitted), 1)[0] == pytest.approx(1 / 3, abs=0.05)
    assert line(axes, "Barenblatt").get_ydata()[-1] == pytest.approx(0.4481, abs=1e-4)
    with dkrun.open_result(result("front")) as data:
        slope = data["dk"].attrs["effective_diffusivity"]
    assert f"D̂ = {slope:.3f}" in line(axes, "dk").get_label()
    assert len(axes.child_axes) == 1


def test_structure_and_growth_follow_linear_theory(result, figure):
    (structure,) = figure("structure", result("plane")).axes
    assert line(structure, "linear theory").get_ydata()[-1] == pytest.approx(1 / 2000, rel=0.01)
    (growth,) = figure("growth", result("ring")).axes
    k, measured = line(growth, "deterministic").get_data()
    with dkrun.open_result(result("ring")) as data:
        np.testing.assert_allclose(
            measured, linear.growth_rate(build_equation(data.config), k), rtol=0.01
        )
    assert len(k) >= 4


def test_a_sweep_has_a_panel_per_n_with_branches_and_the_threshold(result, figure):
    panels = figure(None, result("scan")).axes
    assert [axes.get_title("left") for axes in panels] == ["(a) N = 10000", "(b) N = 20000"]
    up, down = line(panels[1], "dk, up"), line(panels[1], "dk, down")
    assert up.get_linestyle() != down.get_linestyle()
    with dkrun.open_result(result("scan")) as data:
        points = data.select("dk", "down", {"N": 20000})
    assert down.get_ydata().tolist() == [point.attrs["structure_peak"] for point in points]
    assert line(panels[1], "linear threshold,").get_xdata()[0] == pytest.approx(0.08234, abs=1e-5)


def test_a_front_sweep_over_n_is_fitted(result, figure):
    (axes,) = figure("sweep", result("fronts"), quantities=("diffusivity",)).axes
    with dkrun.open_result(result("fronts")) as data:
        excess = [series.attrs["effective_diffusivity"] - 1 for series in data.select("dk")]
        fronts = [
            [s.attrs["front_position"] for s in data.select(f)] for f in data.config.framework
        ]
    slope = np.polyfit(np.log([100, 200, 400]), np.log(excess), 1)[0]
    assert f"exponent {slope:.2f}" in line(axes, "dk").get_label()
    assert (axes.get_xscale(), axes.get_yscale()) == ("log", "log")
    (advance,) = figure(None, result("fronts")).axes
    np.testing.assert_allclose(line(advance, "dk").get_ydata(), np.subtract(*fronts))


def test_files_are_named_by_what_differs_or_else_by_name(result, figure, tmp_path):
    copy = shutil.copy(result("steady"), tmp_path / "copy.h5")
    assert line(figure("health", result("steady"), copy).axes[0], "dk, copy.h5")
    with dkrun.open_result(copy) as data:
        config = load_config(data.config, {"N": 500, "framework": "dk"})
    dkrun.simulate(config, tmp_path / "few.h5", workers=1, quiet=True).close()
    both = figure("health", copy, tmp_path / "few.h5").axes[0]
    assert line(both, "dk, N = 500").get_color() != line(both, "dk, N = 2000").get_color()


@pytest.mark.parametrize(
    ("name", "kind"),
    [("plane", "density"), ("fronts", "front"), ("steady", "profile"), ("scan", "sweep")],
)
def test_nothing_overlaps_or_leaves_the_page(result, figure, name, kind):
    drawn = figure(kind, result(name))
    drawn.draw_without_rendering()
    boxes = [part.get_tightbbox() for part in (*drawn.axes, *drawn.legends, *drawn.texts)]
    assert not any(one.overlaps(other) for one, other in itertools.combinations(boxes, 2))
    assert all(drawn.bbox.count_contains(box.corners()) == 4 for box in boxes)


def test_pattern_power_is_drawn_on_request(result, figure):
    panels = figure(None, result("scan"), quantities=("peak", "power")).axes
    (history,) = figure(None, result("plane"), quantities=("power",)).axes
    assert [axes.get_ylabel() for axes in panels[1:3]] == ["steady peak of s(k)", "pattern power"]
    with dkrun.open_result(result("scan")) as scan, dkrun.open_result(result("plane")) as plane:
        powers = [point.attrs["pattern_power"] for point in scan.select("dk", "up", {"N": 20000})]
        np.testing.assert_array_equal(line(history, "dk").get_ydata(), plane["dk"]["pattern_power"])
    assert line(panels[3], "dk, up").get_ydata().tolist() == powers


def test_an_observable_is_drawn_against_time_with_its_band_and_as_a_histogram(result, figure):
    left, _ = figure("observed", result("measured")).axes
    (histogram,) = figure("histogram", result("measured"), quantities=("height",)).axes
    with dkrun.open_result(result("measured")) as data:
        values = data["dk"]["observed_left"]
    np.testing.assert_allclose(line(left, "dk").get_ydata(), values.mean(axis=0))
    top = left.collections[1].get_paths()[0].vertices[:, 1].max()
    assert top == pytest.approx((values.mean(axis=0) + values.std(axis=0, ddof=1)).max())
    heights, edges, _ = histogram.patches[1].get_data()
    assert heights @ np.diff(edges) == pytest.approx(1)


def test_correlations_and_displacements_come_with_their_theory(result, figure):
    axes, *_ = figure("correlation", result("measured")).axes
    lags, theory = line(axes, "linear theory").get_data()
    assert np.all(np.diff(theory) < 0)
    assert lags[-1] == 0.5
    (axes,) = figure("msd", result("measured")).axes
    assert line(axes, "free").get_ydata()[-1] == pytest.approx(4 * 0.1 * 0.2**2)
    assert len(figure("clusters", result("measured")).axes) == 3


def test_passages_are_drawn_as_means_and_as_survival_curves(result, figure):
    (means,) = figure(None, result("passages")).axes
    (survival,) = figure(None, result("passages"), at=[("N", 100)]).axes
    with dkrun.open_result(result("passages")) as data:
        points = data.select("dk")
        times = points[0]["first_passage_time"]
    expected = [series.attrs["first_passage_time"] for series in points]
    assert line(means, "dk").get_ydata().tolist() == expected
    assert means.get_xscale() == "log"
    t, share = line(survival, "dk").get_data()
    np.testing.assert_allclose(share, np.mean(~(times <= t[:, None]), axis=1))


def test_a_sweep_with_a_flat_survival_curve_is_drawn_as_the_share_that_passes(tmp_path, figure):
    sweep = {"model.reactions.A -> 0": [0.75, 6]}
    config = branching(1.5, 10).updated({"time.stop_when": "mass < 0.5", "sweep.parameters": sweep})
    with finished(config, tmp_path) as result:
        shares = [series.attrs["passed_share"] for series in result.series]
    (axes,) = figure(None, result.path).axes
    assert shares[0] < shares[1] == 1
    np.testing.assert_array_equal(line(axes, "dk").get_ydata(), shares)


def test_a_swept_reaction_in_another_spelling_gives_one_line_of_masses(tmp_path, figure):
    model = custom(species=["S", "I"], reactions={"S + I -> 2 I": 2, "I -> S": 1})
    sweep = {"parameters": {"model.reactions.I+S->I+I": [2, 4, 5]}}
    config = configure(model, 4, framework="deterministic", end=40, sweep=sweep)
    with finished(config, tmp_path) as result:
        (axes,) = figure(None, result.path).axes
    assert axes.get_ylabel() == "mass of S"
    np.testing.assert_allclose(line(axes, "deterministic").get_ydata(), [0.5, 0.25, 0.2], 1e-3)


def test_both_fronts_of_an_invasion_are_drawn_with_their_speeds(tmp_path, figure):
    with finished(invasion(FISHER, PULSE), tmp_path) as data:
        speed = data["deterministic"].attrs["front_speed"]
    (axes,) = figure(None, tmp_path / "run.h5").axes
    right, left = axes.lines
    np.testing.assert_allclose(left.get_ydata(), -right.get_ydata())
    assert right.get_label().endswith(f"speed {speed:.3g}")
    assert left.get_label().endswith(f"speed {speed:.3g}, left")


@pytest.mark.parametrize("kind", ["profile", "health", "observed", "histogram"])
def test_every_kind_takes_realizations_that_have_stopped(result, figure, kind):
    drawn = figure(kind, result("passages"), at=[("N", 100)])
    drawn.draw_without_rendering()
    assert all(np.isfinite(axes.get_ylim()).all() for axes in drawn.axes)


def test_a_transient_is_shown_at_several_times(result, figure):
    (axes,) = figure(None, result("transient")).axes
    assert axes.get_title("left") == "t = 0, 0.025, 0.05"


def test_a_wandering_cluster_is_shifted_into_line(result, figure):
    (axes,) = figure(None, result("cluster")).axes
    profiles = np.array([line(axes, name).get_ydata() for name in COLOURS])
    assert np.corrcoef(profiles).min() > 0.95
    with dkrun.open_result(result("cluster")) as data:
        assert np.corrcoef([series["density"][-1] for series in data.series]).min() < 0.5
