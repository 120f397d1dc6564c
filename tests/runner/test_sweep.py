import csv
import io

import numpy as np
import pytest
import xarray

from dkrun import open_result, simulate, sweep
from dkrun.errors import InputError
from dkrun.storage.export import export_table
from tests.runner.helpers import ALL, CRYSTAL, LOOP, changed, run

POINT = {"model.D_tilde": 0.1, "N": 100}


@pytest.fixture(scope="module")
def loop(tmp_path_factory):
    path = tmp_path_factory.mktemp("loop") / "loop.h5"
    run(LOOP, path)
    with open_result(path) as result:
        yield result


@pytest.mark.parametrize("framework", ALL)
def test_each_realization_carries_its_state_along_a_branch(loop, framework):
    (before,) = loop.select(framework, "up", {**POINT, "model.D_tilde": 0.06})
    (after,) = loop.select(framework, "up", POINT)
    names = ["density"] + ["positions"] * (framework == "particles")
    for name in names + ["ensemble_mean", "ensemble_variance"] * (framework != "deterministic"):
        np.testing.assert_allclose(after.frame(name, 0), before.frame(name, -1), 1e-9, 1e-6)
    assert after["time"][0] == 0


@pytest.mark.parametrize("framework", ALL)
def test_a_fresh_points_config_repeats_it(loop, framework, out):
    (series,) = loop.select(framework, "fresh", POINT)
    with simulate(series.config, out, workers=1, quiet=True) as alone:
        np.testing.assert_array_equal(alone[framework]["mean_density"], series["mean_density"])


def test_the_table_has_a_row_for_each_point_branch_and_framework(loop):
    export_table(loop, stream := io.StringIO())
    rows = list(csv.DictReader(io.StringIO(stream.getvalue())))
    assert len({tuple(row.values())[:4] for row in rows}) == len(rows) == 4 * 3 * 3
    assert list(rows[0])[:10] == [
        *("model.D_tilde", "N", "framework", "branch", "status", "structure_peak"),
        *("structure_peak_error", "peak_k", "front_position", "effective_diffusivity"),
    ]
    for row, series in zip(rows, loop.series, strict=True):
        assert float(row["structure_peak"]) == pytest.approx(series["structure_function"].max())
        if "can_hold_defects" not in series.attrs:
            assert bool(row["structure_peak_error"]) == (row["framework"] != "deterministic")
        assert (row["N"], row["front_position"]) == (str(series.config.N), "")


@pytest.mark.parametrize("engine", ["netcdf4", "h5netcdf"])
def test_xarray_reads_the_summary_and_a_shared_point(loop, engine):
    with xarray.open_dataset(loop.path, group="summary", engine=engine) as summary:
        assert summary.sizes == {"row": 36}
        assert list(summary.framework.values[:3]) == ALL
    with xarray.open_dataset(
        loop.path, group="points/0003/up/deterministic", engine=engine
    ) as data:
        assert data.density.dims == ("snapshot_time", "x", "y")


def test_a_config_without_a_sweep_is_refused(out):
    with pytest.raises(InputError, match="no sweep section"):
        sweep(CRYSTAL, out)


def test_a_deterministic_branch_leaves_the_uniform_state_once_that_is_unstable(out):
    branch = {"parameters": {"model.D_tilde": [0.5, 0.4, 0.06]}, "branches": ["down"]}
    config = changed(CRYSTAL, framework="deterministic", time__end=30, sweep=branch)
    with sweep(config, out, quiet=True) as result:
        _, stable, unstable = result.series
        assert stable["density"].std() < 1e-12
        assert unstable.frame("density", -1).std() > 0.1
