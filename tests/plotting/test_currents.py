"""Figures of currents and of the flux show the file's numbers, and no flow where there is none."""

import numpy as np
import pytest
from matplotlib.collections import LineCollection

import dkrun
from dkrun.errors import InputError
from dkrun.plotting.flux_noise import Noise
from dkrun.plotting.runs import select
from tests.plotting.test_content import line
from tests.systems import configure, custom, finished, mixture

FLUX = {"measure": ["flux"], "samples": 11, "snapshots": 2}
CHANNEL = {"x": "periodic", "y": "reflecting"}


@pytest.fixture
def saved(tmp_path):
    """Runs a config, and returns the path of its result."""

    def run(model, shape, name="run", output=FLUX, **keys):
        with finished(configure(model, shape, output=output, **keys), tmp_path, name) as result:
            return result.path

    return run


def streamlines(axes):
    return [each for each in axes.collections if isinstance(each, LineCollection)]


def test_streamlines_follow_each_species_and_give_its_strength(saved, figure):
    model = mixture({"diffusivity": 0.1}, A={"drift": [-2, 0]}, B={})
    path = saved(model, [16, 8], length=[2, 1], origin=[-1, 3], boundary=CHANNEL, N=4000)
    tiles = figure(None, path).axes[:6]
    for axes in tiles[:3]:
        (lines,) = streamlines(axes)
        steps = np.concatenate([np.diff(each, axis=0) for each in lines.get_segments()])
        assert steps[:, 0].sum() < -5 * np.abs(steps[:, 1]).sum()
        assert np.ma.median(lines.get_array()) == pytest.approx(0.5, rel=0.1)
        assert (axes.get_xlim(), axes.get_ylim()) == ((-1, 1), (3, 4))
    for axes in tiles[3:]:
        assert not streamlines(axes)
        assert "B, no current" in axes.get_title("left")


def test_rounding_in_equilibrium_is_no_flow(saved, figure):
    model = custom(external_potential="cos(2*pi*x) + sin(2*pi*y)")
    drawn = figure(None, saved(model, [12, 12], end=2, framework="deterministic"))
    assert not streamlines(drawn.axes[0])
    assert len(drawn.axes) == 2  # There is no scale for the flux.
    path = saved(custom(external_potential="cos(2*pi*x)"), [12], end=2, framework="deterministic")
    axes = figure(None, path).axes[1]
    assert np.abs(line(axes, "deterministic").get_ydata()).max() < 1e-3 * axes.get_ylim()[1]


def test_the_few_particles_at_the_edge_of_a_trap_are_no_flow(saved, figure):
    model = custom(0.1, external_potential="2*(x - 0.5)**2 + 2*(y - 0.5)**2")
    drawn = figure(
        None, saved(model, [16, 16], end=6, boundary="reflecting", framework="particles")
    )
    assert "no current above noise" in drawn.axes[0].get_title("left")


def test_a_flow_below_each_cells_noise_is_found_by_smoothing(saved, figure):
    model = custom(0.1, drift=["0.3*sin(2*pi*y)", 0])
    path = saved(model, [32, 32], framework="particles", N=5000)
    axes = figure(None, path).axes[0]
    assert "smoothed over" in axes.get_title("left")
    starts, ends = (np.array([s[i] for s in streamlines(axes)[0].get_segments()]) for i in (0, -1))
    assert np.mean((ends - starts)[:, 0] * np.sin(2 * np.pi * starts[:, 1]) >= 0) > 0.98


def test_3d_shows_a_slice_or_a_projection_and_names_the_flow_through_it(saved, figure):
    model = custom(0.1, drift=["cos(2*pi*z)", 0, 0])
    path = saved(model, [4, 4, 5], framework="deterministic")
    cut, flat = (figure(None, path, view=view).axes[0] for view in ("slice", "projection"))
    np.testing.assert_allclose(streamlines(cut)[0].get_array(), 1, rtol=0.1)
    assert not streamlines(flat)
    path = saved(custom(0.1, drift=[0, 0, -2]), [4, 4, 5], framework="deterministic")
    assert "j along z up to -2" in figure(None, path).axes[0].get_title("left")


@pytest.mark.parametrize("boundary", ["periodic", "reflecting"])
def test_the_noise_in_1d_is_that_between_seeds(saved, boundary):
    seeds = {"parameters": {"seed": list(range(30))}}
    path = saved(custom(0.3), [8], framework="dk", boundary=boundary, sweep=seeds)
    with dkrun.open_result(path) as result:
        runs = select([result], (), None, ())
        scaled = [run.series["mean_flux"] / Noise(run).along_a_line() for run in runs]
    assert 0.7 < np.std(scaled) < 1.4


def test_the_flux_is_the_default_unless_something_else_is_asked(saved, figure):
    output = FLUX | {"currents": {"J": [1]}}
    path = saved(custom(0.1, drift=[2]), [8], output=output, framework=["dk", "deterministic"])
    _, profile = figure(None, path).axes
    with dkrun.open_result(path) as data:
        np.testing.assert_array_equal(line(profile, "dk").get_ydata(), data["dk"]["mean_flux"][0])
    assert profile.get_ylim()[0] < 0
    assert figure(None, path, times=(1,)).axes[0].get_ylabel() == "ρ"
    assert figure(None, path, quantities=("J",)).axes[0].get_ylabel() == "transported J"
    plane = saved(custom(), [4, 4], "plane", framework="deterministic")
    with pytest.raises(InputError, match="plot them apart"):
        figure("flux", path, plane)


@pytest.fixture
def driven(saved):
    def run(**keys):
        output = FLUX | {"currents": {"J": [1], "peak": [2]}, "observe": {"centre": "cos(x)"}}
        model = custom(0.1, drift=["v"], parameters={"v": 2})
        return saved(model, [8], output=output, framework=["dk", "deterministic"], **keys)

    return run


def test_what_was_transported_is_drawn_beside_the_observables(driven, figure):
    path = driven(realizations=3)
    panels = figure("observed", path).axes
    assert [axes.get_ylabel() for axes in panels] == ["centre", "transported J", "transported peak"]
    t, transported = line(panels[1], "deterministic").get_data()
    np.testing.assert_allclose(transported, 2 * t)
    for name in ("transported_J", "current_J"):
        assert figure("observed", path, quantities=(name,)).axes[0].get_ylabel() == "transported J"
    with pytest.raises(InputError, match="use centre, J, peak"):
        figure("observed", path, quantities=("K",))


@pytest.mark.parametrize(
    ("realizations", "times", "label", "title", "values"),
    [
        (12, (), "current J", "each realization", lambda q: (q[:, -1] - q[:, 5]) / 0.5),
        (1, (), "current J", "each interval of 0.1", lambda q: np.diff(q[:, 5:]) / 0.1),
        (12, (0.3,), "transported J", "t = 0.3", lambda q: q[:, 3]),
    ],
)
def test_histograms_of_a_current(driven, figure, realizations, times, label, title, values):
    path = driven(realizations=realizations)
    (axes,) = figure("histogram", path, quantities=("J",), times=times).axes
    assert axes.get_xlabel() == label
    assert title in axes.get_title("left")
    heights, edges, _ = axes.patches[0].get_data()
    with dkrun.open_result(path) as data:
        shown = values(data["dk"]["transported_J"])
    assert edges[0] == pytest.approx(shown.min())
    expected = np.histogram(shown.clip(min=edges[0], max=edges[-1]), edges, density=True)[0]
    np.testing.assert_allclose(heights, expected)
    assert line(axes, "deterministic").get_xdata()[0] == pytest.approx(0.6 if times else 2)


def test_a_histogram_of_a_drifting_observable_shows_all_runs_at_one_time(saved, figure):
    model = custom(reactions={"A -> 0": 1})
    path = saved(model, [8], output={"observe": {"left": 1}}, realizations=4)
    (axes,) = figure("histogram", path).axes
    assert line(axes, "deterministic").get_xdata()[0] == pytest.approx(np.exp(-1), rel=0.01)


def test_a_sweep_shows_a_current_with_its_error_and_its_variance(driven, figure):
    path = driven(realizations=4, sweep={"parameters": {"model.parameters.v": [1, 3]}})
    with dkrun.open_result(path) as data:
        rows = [row for row in data.summary() if row["framework"] == "dk"]
    for wanted, column in (
        ((), "current_J"),
        (("J",), "current_J"),
        (("current_J",), "current_J"),
        (("current_J_variance",), "current_J_variance"),
        (("current_peak",), "current_peak"),
        (("peak",), "structure_peak"),
        (("observed_centre",), "observed_centre"),
    ):
        (axes,) = figure(None, path, quantities=wanted).axes
        assert line(axes, "dk").get_ydata().tolist() == [row[column] for row in rows]
        bars = [np.ptp(bar[:, 1]) / 2 for bar in axes.collections[0].get_segments()]
        assert bars == pytest.approx([row[f"{column}_error"] for row in rows])
