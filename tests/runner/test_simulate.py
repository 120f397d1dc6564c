"""What a single run writes, and what it refuses."""

import signal

import numpy as np
import pytest
import xarray

from dkrun import load_config, open_result, simulate
from dkrun.cli.summary import closing_summary
from dkrun.config.timeline import build_timeline
from dkrun.errors import InputError
from dkrun.numerics.streams import derive_seed
from dkrun.runner.results import ensemble
from dkrun.solvers.choice import make_solver
from dkrun.starts.profiles import initial_state
from tests.runner.helpers import ALL, CRYSTAL, FRONT, changed, differences, run, write_config
from tests.systems import structure_of


def by_hand(config, framework):
    """The density of every realization at every sample, straight from the solver."""
    solver, densities = make_solver(config, framework), []
    for realization in range(config.realizations):
        key = derive_seed(config.seed, framework, realization)
        solver.start(initial_state(config, framework), config.time.start, key)
        densities.append([])
        for time in build_timeline(config).samples:
            solver.advance(time)
            densities[-1].append(solver.density())
    return solver.grid, np.array(densities)


def test_averages_match_those_of_all_the_frames(out, monkeypatch):
    monkeypatch.setattr(ensemble, "BLOCK", 2)
    config = changed(CRYSTAL, framework="dk", N=100)
    grid, frames = by_hand(config, "dk")
    structure = np.array([[structure_of(grid, f) for f in each] for each in frames])
    expected = {
        "density": frames[0, ::4],
        "ensemble_mean": frames[:, ::4].mean(axis=0),
        "ensemble_variance": frames[:, ::4].var(axis=0, ddof=1),
        "mean_density": frames[:, 4:].mean(axis=(0, 1)),
        "density_variance": frames[:, 4:].var(axis=(0, 1), ddof=1),
        "negative_mass": np.maximum(-frames, 0).mean(axis=(0, 2, 3)),
        "structure_history": structure.mean(axis=0),
        "structure_peak": structure.mean(axis=0).max(axis=1),
        "structure_function": structure[:, 4:].mean(axis=(0, 1)),
        "realization_count": [3] * 9,
    }
    assert expected["negative_mass"].max() > 0
    with simulate(config, out, workers=1, quiet=True) as result:
        for name, values in expected.items():
            np.testing.assert_allclose(result["dk"][name], values, 1e-11, 1e-20, err_msg=name)
        peak = result.summary()[0]["structure_peak"]
        assert peak == pytest.approx(expected["structure_function"].max(), rel=1e-12)
        power = result["dk"]["pattern_power"][4:].mean()
        assert f"mean pattern power   {power:.4g}" in closing_summary(result)


def test_the_front_is_that_of_the_ensemble_mean(out):
    config = changed(FRONT, framework="particles", output__snapshots=3)
    grid, frames = by_hand(config, "particles")
    fronts = [grid.centres()[0][mean >= 0.01].max() - 1 for mean in frames.mean(axis=0)]
    with simulate(config, out, workers=1, quiet=True) as result:
        np.testing.assert_allclose(result["particles"]["front_position"], fronts)
        (row,) = result.summary()
    assert row["front_position"] == pytest.approx(fronts[-1])
    assert row["effective_diffusivity"] > 1
    assert row["structure_peak"] is None


@pytest.mark.parametrize("engine", ["netcdf4", "h5netcdf"])
def test_xarray_sees_named_axes(out, engine):
    run(CRYSTAL, out)
    with xarray.open_dataset(out, group="particles", engine=engine) as data:
        assert data.density.dims == data.ensemble_mean.dims == ("snapshot_time", "x", "y")
        assert data.positions.sizes == {"snapshot_time": 3, "particle": 200, "axis": 2}
        assert data.structure_function.dims == ("k",)
        assert data.mass.sel(time=0.5) == pytest.approx(1)
    with xarray.open_datatree(out, engine=engine) as tree:
        assert list(tree.children) == ALL
        assert tree.attrs["status"] == "complete"
        assert "ensemble_mean" not in tree["deterministic"]


def test_a_drawn_seed_is_printed_and_the_stored_config_repeats_the_run(out, other, capsys):
    first = run(changed(FRONT, seed=None), out, quiet=False)
    with open_result(out) as result:
        assert f"seed: {result.config.seed}" in capsys.readouterr().err
        assert run(result.config, other) == first


def test_another_seed_gives_other_numbers(out, other):
    different = differences(run(FRONT, out), run(changed(FRONT, seed=3), other))
    assert {"dk/density", "particles/density"} <= set(different)


def test_a_finished_run_leaves_only_its_file_and_the_signal_handlers_as_they_were(out):
    before = signal.getsignal(signal.SIGINT), signal.getsignal(signal.SIGTERM)
    run(FRONT, out)
    assert list(out.parent.iterdir()) == [out]
    assert (signal.getsignal(signal.SIGINT), signal.getsignal(signal.SIGTERM)) == before


def test_a_file_is_replaced_only_with_force_and_a_valid_config(out):
    out.write_text("precious")
    with pytest.raises(InputError, match="--force"):
        run(FRONT, out)
    with pytest.raises(InputError, match="not an HDF5 file"):
        run(FRONT, out, resume=True)
    with pytest.raises(InputError, match="stable"):
        run(changed(FRONT, time__dt=1e-3), out, force=True)
    assert out.read_text() == "precious"
    assert run(FRONT, out, force=True)["@status"] == "'complete'"


def test_inputs_are_never_overwritten(out, tmp_path):
    config = write_config(FRONT, tmp_path / "config.txt")
    run(FRONT, out)
    from_file = changed(FRONT, initial={"kind": "file", "path": str(out)})
    for source, output in [(config, config), (from_file, out), (FRONT, tmp_path / "a.yaml")]:
        with pytest.raises(InputError, match="input"):
            simulate(source, output, force=True)
    assert load_config(config) == load_config(FRONT)


@pytest.mark.parametrize(
    "options",
    [
        {"workers": 0},
        {"workers": 1.5},
        {"max_wall_time": "soon"},
        {"resume": True, "force": True},
        {"max_wall_time": 0},
    ],
)
def test_senseless_options_are_refused(out, options):
    with pytest.raises(InputError, match="--"):
        run(FRONT, out, **options)


def test_a_run_starts_where_another_ended(out, other, tmp_path):
    with simulate(changed(CRYSTAL, framework=["dk", "particles"]), out, quiet=True) as first:
        config = changed(CRYSTAL, initial={"kind": "file", "path": str(out)})
        with simulate(config, other, workers=1, quiet=True) as second:
            for framework, source, name in [
                ("particles", "particles", "positions"),
                ("dk", "dk", "density"),
                ("deterministic", "dk", "density"),
            ]:
                np.testing.assert_allclose(
                    second[framework].frame(name, 0), first[source].frame(name, -1), atol=1e-6
                )
