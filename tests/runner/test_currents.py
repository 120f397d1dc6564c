"""Currents and the flux from the config to the result file."""

import csv
import io

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dkrun
from dkrun.config import load_config
from dkrun.errors import InputError, RunError
from dkrun.storage.export import export_table
from tests.runner.helpers import changed, differences, run, stop_early
from tests.systems import FRAMEWORKS, configure, custom, finished, formula, mixture, started

CURRENTS = {
    "gate": {"across": {"x": 0.4}},
    "flow": {"along": [1, 0], "species": "A"},
    "swing": ["cos(3*t)", "sin(x)"],
}


def channel(**keys):
    model = mixture(
        {"diffusivity": 0.1, "reactions": {"A -> B": 1}}, A={"drift": [1, 0]}, B={"speed": 0.5}
    )
    output = {"currents": CURRENTS, "measure": "flux", "snapshots": 3, "samples": 9}
    box = {"length": [1, 1.5], "boundary": ["periodic", "reflecting"]}
    return configure(model, [8, 6], **{"N": 300, "realizations": 3, "output": output, **box} | keys)


def drifting(currents, velocity="2", measure=(), **keys):
    output = {"currents": currents, "measure": list(measure), **keys.pop("output", {})}
    return configure(custom("0.1", drift=[velocity]), [16], output=output, **keys)


def test_stops_and_workers_change_no_bit(out, other):
    stop_early(channel(), out, times=4)
    assert run(channel(), out, resume=True) == run(channel(), other, workers=2)


def test_an_extended_run_counts_on(out, other):
    run(channel(), out)
    extended = run(changed(channel(), time__end=2), out, resume=True)
    with dkrun.open_result(out) as result:
        config = result.config
        assert all("mean_flux" in series for series in result.series)
    assert differences(extended, run(config, other)) == []


def test_the_summary_and_the_flux_follow_from_what_was_transported(tmp_path):
    with finished(channel(), tmp_path) as result:
        for series, row in zip(result.series, result.summary(), strict=True):
            moved = series["transported_flow"]
            assert not moved[:, 0].any()
            window = moved[:, -1] - moved[:, 4]
            assert row["current_flow"] == pytest.approx(window.mean() / 0.5)
            if len(window) > 1:
                assert row["current_flow_variance"] == pytest.approx(300 * window.var(ddof=1) / 0.5)
            flux = series["species_mean_flux"]
            np.testing.assert_allclose(flux.sum(axis=0), series["mean_flux"], atol=1e-14)
            slack = 0.05 if series.framework == "particles" else 1e-12
            assert flux[0, 0].mean() * 1.5 == pytest.approx(row["current_flow"], rel=slack)


def test_a_realization_stops_once_enough_has_crossed(tmp_path):
    config = drifting({"gate": {"across": {"x": 0.5}}}, N=20_000)
    with finished(config, tmp_path, time__stop_when="gate > 0.9") as result:
        for series in result.series:
            assert series["first_passage_time"][0] == pytest.approx(0.45, abs=0.01)


def test_each_point_of_a_branch_counts_from_its_own_start(tmp_path):
    config = configure(
        custom("0.1", drift=["v"], parameters={"v": 1}),
        [16],
        N=10**5,
        output={"currents": {"J": 1}, "samples": 5},
        sweep={"parameters": {"model.parameters.v": [-1, 0, 3]}, "branches": "up"},
    )
    with finished(config, tmp_path) as result:
        assert not any(series["transported_J"][0, 0] for series in result.series)
        export_table(result, table := io.StringIO())
    rows = list(csv.DictReader(io.StringIO(table.getvalue())))
    assert len(rows) == 9
    for row in rows:
        error = (2 * 0.1 / 10**5 / 0.5) ** 0.5
        expected = float(row["model.parameters.v"])
        assert float(row["current_J"]) == pytest.approx(expected, abs=4 * error)
        assert row["current_J_variance"] == ""


@pytest.mark.parametrize(("currents", "measure"), [({"J": 1}, []), ({}, ["flux"])])
@pytest.mark.parametrize(("end", "warns"), [(2, False), (2.5, True)])
def test_a_window_of_broken_periods_is_warned_of(tmp_path, end, warns, currents, measure):
    config = drifting(currents, "0.2 + sin(2*pi*t)", measure, end=end, framework="deterministic")
    with finished(config, tmp_path) as result:
        assert ("whole periods" in result["deterministic"].attrs.get("warnings", "")) is warns


@pytest.mark.parametrize(
    ("output", "end", "warning"),
    [
        ({"currents": {"J": {"across": {"x": 0.5}}}}, 0.04, "too wide"),
        ({"currents": {"J": {"across": {"x": 0.5}}}}, 1, None),
        ({"currents": {"J": {"across": {"x": 0.53}}}}, 1, "too wide"),
        ({"currents": {"J": "abs(x - 0.3) < 0.005"}}, 1, "too wide"),
        ({"currents": {"J": "abs(x - 0.3) < 1e-4"}}, 1, "thinner than a cell"),
        ({"currents": {"J": "abs(x - 0.3) < 1e-9"}}, 1, "thinner than a cell"),
        ({"currents": {"J": "exp(-((x - 0.52)/0.1)**2)"}}, 0.04, None),
        ({"observe": {"a": "abs(x - 0.3) < 0.002"}}, 1, "thinner than a cell"),
        ({"observe": {"a": "exp(-((x - 0.51)/0.01)**2)"}}, 1, "thinner than a cell"),
    ],
)
def test_what_the_cells_cannot_resolve_is_warned_of(tmp_path, caplog, output, end, warning):
    config = configure(custom("0.1"), [16], end=end, output=output, framework="dk", realizations=2)
    finished(config, tmp_path).close()
    assert warning in caplog.text if warning else "cell" not in caplog.text


def test_the_flux_of_those_that_did_not_stop_is_warned_of(tmp_path):
    config = drifting({"J": 1}, "0", ["flux"], framework="particles", realizations=20)
    with finished(config, tmp_path, time__stop_when="J > 0.01") as result:
        assert "no fair sample" in result["particles"].attrs["warnings"]


@pytest.mark.parametrize(("turning", "has_error"), [(0.01, False), (20, True)])
def test_one_realization_of_swimmers_has_an_error_once_headings_are_forgotten(
    tmp_path, turning, has_error
):
    model, output = custom(speed=1, rotational_diffusivity=turning), {"currents": {"J": [1, 0]}}
    config = configure(model, [8, 8], end=20, N=200, framework="particles", output=output)
    with finished(config, tmp_path) as result:
        assert (result.summary()[0]["current_J_error"] is not None) is has_error


def test_the_pair_correlation_is_asked_for_as_structure_map():
    with pytest.raises(InputError, match="comes with structure_map"):
        drifting({}, measure=["pair_correlation"])


@pytest.mark.parametrize(
    ("current", "message"),
    [
        ({"across": {"x": 1.5}}, "the plane x = 1.5 is outside the box"),
        ({"across": {"y": 0.5}}, "y"),
        ({"across": 0.5}, "expected an axis and a place"),
        ({"across": {"x": "t"}}, "output.currents.J"),
        ({"along": [1, 0]}, "output.currents.J"),
        ({"along": ["rho"]}, "rho"),
        ({"along": [1], "across": {"x": 0}}, "either along"),
        ({"along": [1], "species": "fox"}, "fox"),
        ({"along": ["log(x - 0.5)"]}, "finite"),
    ],
)
def test_a_current_without_a_meaning_is_refused(tmp_path, current, message):
    with pytest.raises(InputError, match=message):
        finished(drifting({"J": current}), tmp_path)
    assert not list(tmp_path.iterdir())


def test_a_current_and_an_observable_cannot_share_a_name():
    with pytest.raises(InputError, match="J"):
        drifting({"J": 1}, output={"observe": {"J": "x"}})


def test_a_vector_that_stops_being_finite_fails_the_run(tmp_path):
    with pytest.raises(RunError, match="J"):
        finished(drifting({"J": "sqrt(0.5 - t)"}, framework="dk"), tmp_path)


def test_the_stored_config_repeats_the_currents():
    assert load_config(channel().to_dict()) == channel()


@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    st.sampled_from(FRAMEWORKS),
    st.lists(st.integers(3, 7), min_size=1, max_size=3),
    st.sampled_from(["periodic", "reflecting", "absorbing", {"reservoir": 0.7}]),
    st.floats(0.2, 5),
    st.floats(-3, 3),
    st.data(),
)
def test_a_slab_gains_what_crosses_its_two_planes(framework, shape, wall, length, origin, data):
    edges = st.lists(st.integers(0, shape[0]), min_size=2, max_size=2, unique=True).map(sorted)
    low, high = data.draw(edges)
    places = {"low": low, "high": high}
    currents = {n: {"across": {"x": origin + i * length / shape[0]}} for n, i in places.items()}
    config = configure(
        custom("0.3 + 0.1*cos(x)", drift=["1"] * len(shape)),
        shape,
        length=length,
        origin=origin,
        boundary=[[wall, wall] if wall != "periodic" else wall, *["reflecting"] * (len(shape) - 1)],
        initial=formula("2 + sin(3*x)"),
        N=200,
        output={"currents": currents},
    )
    solver = started(config, framework)
    before = solver.density()
    solver.advance(0.02 * length**2)
    gain = (solver.density() - before)[low:high].sum() * solver.grid.cell_volume
    left, entered = solver.transported()
    assert entered - left == pytest.approx(gain, abs=1e-12)
