"""xarray, GSD, and starts from other programs' files."""

from pathlib import Path

import gsd.hoomd
import numpy as np
import pytest
import xarray

from dkrun import InputError, open_result
from dkrun.storage.initial_file import read_initial
from tests.cli.conftest import dkrun
from tests.systems import configure, custom, finished

__all__ = ["dkrun"]

TABLE = np.array([[1.5, 2, 0.25], [4, 0, 6.125]])


def test_a_sweep_is_one_dataset(tmp_path):
    sweep = {"parameters": {"N": [50, 80], "grid.shape": [4, 6]}, "branches": ["fresh", "up"]}
    output = {"observe": {"centre": "x"}, "samples": 3, "snapshots": 2}
    config = configure(custom(), [4], end=0.01, realizations=2, output=output, sweep=sweep)
    with finished(config, tmp_path) as result:
        data = result.to_xarray()
        assert data.density.dims == ("N", "grid.shape", "branch", "framework", "snapshot_time", "x")
        for series, row in zip(result.series, result.summary(), strict=True):
            part = data.sel(
                series.values | {"branch": series.branch, "framework": series.framework}
            )
            np.testing.assert_array_equal(part.density.dropna("x"), series["density"])
            np.testing.assert_array_equal(
                part.observed_centre.dropna("realization"), series["observed_centre"]
            )
            assert part.summary_observed_centre == row["observed_centre"]
        assert data.positions.sizes["particle"] == 80
        assert "density" not in result.to_xarray(["mass"])
        with pytest.raises(InputError, match="no dataset 'rho'"):
            result.to_xarray(["rho"])


@pytest.mark.parametrize("shape", ["8", "4x4", "4x4x4"])
def test_export_writes_the_chosen_particles(dkrun, shape):
    dkrun(
        f"sweep tiny.yaml --set framework=particles --set grid.shape={shape}",
        "--set=sweep.parameters.N=[5,7]",
    )
    assert "choose one with --at" in dkrun("export tiny.h5 -o a.gsd").err
    assert dkrun("export tiny.h5 --at N=7").status == 2
    assert dkrun("export tiny.h5 -o a.gsd --at N=7").status == 0
    with gsd.hoomd.open("a.gsd") as file:
        assert [frame.particles.N for frame in file] == [7, 7]
        assert np.abs(file[1].particles.position).max() < 0.5
    dkrun("simulate tiny.yaml --force")
    assert "no such snapshots of particles" in dkrun("export tiny.h5 -o b.gsd").err
    assert not Path("b.gsd").exists()


GREEK = """\
model:
  name: custom
  species: [α, βήτα]
  reactions: {α -> βήτα: 9, βήτα -> 0: 30, 0 -> α: "3*(t > 1.5)"}
framework: particles
N: 20
grid: {shape: 4}
time: {end: 2}
seed: 1
output: {snapshots: 9, samples: 9, measure: [msd]}
"""


@pytest.mark.parametrize("starts_empty", [False, True])
def test_a_trajectory_has_ids_any_names_and_empty_frames(dkrun, starts_empty):
    np.save("trace.npy", np.full(4, 1e-9))
    start = "initial: {kind: file, path: trace.npy}" * starts_empty
    Path("greek.yaml").write_text(GREEK + start, encoding="utf-8")
    assert dkrun("simulate greek.yaml").status == dkrun("export greek.h5 -o a.gsd").status == 0
    with open_result("greek.h5") as result, gsd.hoomd.open("a.gsd") as file:
        series, numbers = result["particles"], [frame.particles.N for frame in file]
        assert (len(file), numbers[0], numbers[6]) == (9, 0 if starts_empty else 20, 0)
        assert numbers[8] > 0
        for index, frame in enumerate(file):
            there = series["particle_id"][index] >= 0
            assert frame.particles.types == ["α", "βήτα"]
            for found, stored in (
                (frame.log["particles/id"], series["particle_id"]),
                (frame.particles.typeid, series["particle_species"]),
                (frame.particles.position[:, :1] + 0.5, series["positions"]),
                (frame.particles.image[:, :1], series["images"]),
            ):
                np.testing.assert_allclose(found, stored[index][there], atol=1e-6)


def test_the_other_exports_take_any_names(dkrun):
    Path("greek.yaml").write_text(GREEK, encoding="utf-8")
    dkrun("simulate greek.yaml")
    dkrun("export greek.h5 -o a.csv")
    assert dkrun("export greek.h5").out == Path("a.csv").read_text(encoding="utf-8")
    assert ",mass_of_βήτα," in Path("a.csv").read_text(encoding="utf-8")
    with open_result("greek.h5") as result:
        result.to_xarray().to_netcdf("a.nc")
    assert xarray.load_dataset("a.nc").species.values.tolist() == ["α", "βήτα"]


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.csv", "1.5,2,0.25\n4,0,6.125\n"),
        ("a.CSV", "\ufeffdensity\r\nleft;middle;right\r\n1,5;2;0,25\r\n4;0;6,125\r\n;;\r\n"),
        ("a.csv", '"1,5",2,"0,25",\n\n4,0,"6,125",\n'),
        ("a.txt", "# from NumPy\n1.5e+00 2.0e+00  2.5e-01\n4 0 6.125"),
        ("a.txt", "1,5\t2\t0,25\n4\t0\t6,125\n".encode("utf-16")),
    ],
)
def test_tables_are_read_as_people_save_them(tmp_path, name, text):
    (tmp_path / name).write_bytes(text if isinstance(text, bytes) else text.encode())
    np.testing.assert_array_equal(read_initial(tmp_path / name, "dk")["density"], TABLE)


def test_arrays_of_numpy_start_a_run(tmp_path):
    x, rho = (np.arange(4) + 0.5) / 4, np.array([1.0, 2, 3, 2])
    np.savez(tmp_path / "one.npz", rho)
    np.savez_compressed(tmp_path / "named.npz", x=x, density=rho)
    np.savetxt(tmp_path / "column.txt", rho, header="rho")
    np.savetxt(tmp_path / "row.csv", rho[None], delimiter=",")
    np.savetxt(tmp_path / "pairs.csv", np.column_stack([x, rho]), delimiter=",")
    config = configure(custom(), [4], end=1e-3, framework="deterministic")
    for path in list(tmp_path.iterdir()):
        with finished(config, tmp_path, initial={"kind": "file", "path": path}) as result:
            np.testing.assert_allclose(result["deterministic"]["density"][0], rho / 2)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.xlsx", "PK", r"no known format; give a result \(\.h5\), \.npy, \.npz, \.csv"),
        ("a.npz", "PK", "not a whole array"),
        ("a.csv", "1\n2\nn/a\n4\n", "line 3: 'n/a' is not a number"),
        ("a.csv", "1,5\n2\n3,5\n4,5\n", "line 2: .* a comma marks decimals"),
        ("a.csv", "1,5\n2,5\n3,5\n4,5\n", "two columns, but the first is not the cell centres"),
        ("a.csv", "rho\n", "holds no numbers"),
    ],
)
def test_an_unclear_table_is_refused_with_its_cause(tmp_path, name, text, message):
    (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=message):
        finished(
            configure(custom(), [4]), tmp_path, initial={"kind": "file", "path": tmp_path / name}
        )
