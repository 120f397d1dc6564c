"""Files that are not what they should be, and the version 1 files that every release must open."""

import fcntl
import io
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest

from dkrun import open_result
from dkrun.errors import InputError
from dkrun.storage.export import export_table
from dkrun.storage.initial_file import read_initial
from tests.runner.helpers import ALL, assert_whole_frames, changed, run

FIXTURES = Path(__file__).parents[1] / "fixtures" / "v1"


@pytest.fixture
def v1(tmp_path):
    return shutil.copytree(FIXTURES, tmp_path / "v1")


def test_a_version_1_run_opens_and_extends(v1):
    with open_result(v1 / "run.h5") as old:
        assert (old.kind, old.status, old.attrs["format_version"]) == ("run", "complete", 1)
        assert [series.framework for series in old.series] == ALL
        run(changed(old.config, time__end=2 * old.config.time.end), old.path, resume=True)
        with open_result(old.path) as new:
            for name in ALL:
                np.testing.assert_array_equal(new[name]["density"][:3], old[name]["density"])
                assert len(new[name]["density"]) == 5
    assert_whole_frames(v1 / "run.h5")


def test_a_version_1_sweep_opens_and_exports(v1):
    with open_result(v1 / "sweep.h5") as result:
        (series,) = result.select("dk", "up", {"model.D_tilde": 0.1})
        assert series.config.model.D_tilde == 0.1
        export_table(result, table := io.StringIO())
    assert f"0.1,dk,up,complete,{series.attrs['structure_peak']!r}," in table.getvalue()


def test_a_version_1_checkpoint_resumes(v1):
    with open_result(v1 / "stopped.h5") as old:
        assert old.status == "interrupted"
        run(old.config, old.path, resume=True)
        with open_result(old.path) as new:
            assert new.status == "complete"
            for series in old.series:
                frames = series["density"]
                np.testing.assert_array_equal(
                    new[series.framework]["density"][: len(frames)], frames
                )
    assert_whole_frames(v1 / "stopped.h5")


@pytest.mark.parametrize("share", [0, 0.0001, 0.5, 0.999])
def test_a_truncated_file_is_called_so(v1, share):
    data = (v1 / "run.h5").read_bytes()
    (v1 / "run.h5").write_bytes(data[: int(len(data) * share)])
    with pytest.raises(InputError, match="truncated"):
        open_result(v1 / "run.h5")


def test_other_files_are_told_apart(v1):
    h5py.File(v1 / "foreign.h5", "w").close()
    (v1 / "config.yaml").write_text("model: I")
    with h5py.File(v1 / "run.h5", "r+") as file:
        file.attrs["format_version"] = 99
    for name, message in {
        "foreign.h5": "not a dkrun result",
        "config.yaml": "is a config",
        "run.h5": "version 99.*upgrade",
        "absent.h5": "No such file",
        ".": "directory",
    }.items():
        with pytest.raises(InputError, match=message):
            open_result(v1 / name)


def test_reading_takes_no_lock_and_suits_other_readers(v1):
    with (v1 / "run.h5").open("rb") as holder:
        fcntl.flock(holder, fcntl.LOCK_EX)
        result = open_result(v1 / "run.h5")
    with result, h5py.File(v1 / "run.h5") as file:
        np.testing.assert_array_equal(file["dk/density"], result["dk"]["density"])


def test_text_is_never_exported_as_a_formula(v1):
    with h5py.File(v1 / "run.h5", "r+") as file:
        file["dk"].attrs["cause"] = "=1+1"
    with open_result(v1 / "run.h5") as result:
        export_table(result, table := io.StringIO())
    assert ",'=1+1\n" in table.getvalue()


def test_unusable_initial_files_are_refused(v1):
    np.save(v1 / "pickled.npy", np.array([{}]), allow_pickle=True)
    np.save(v1 / "complex.npy", np.ones(4, complex))
    np.save(v1 / "cut.npy", np.ones(400))
    (v1 / "cut.npy").write_bytes((v1 / "cut.npy").read_bytes()[:1000])
    for name, message in {
        "pickled.npy": "not a whole array",
        "cut.npy": "not a whole array",
        "complex.npy": "complex128",
        "sweep.h5": "is a sweep",
        "stopped.h5": "no final state",
        "absent.npy": "No such file",
    }.items():
        with pytest.raises(InputError, match=rf"initial\.path.*{message}"):
            read_initial(v1 / name, "dk")


def test_select_matches_to_rounding_and_refuses_a_key_that_was_not_swept():
    with open_result(FIXTURES / "sweep.h5") as result:
        exact = result.select(values={"model.D_tilde": 0.1})
        assert exact
        assert result.select(values={"D_tilde": 0.3 - 0.2}) == exact
        assert not result.select(values={"D_tilde": 0.1000001})
        with pytest.raises(InputError, match=r"use one of model\.D_tilde"):
            result.select(values={"R": 0.1})


def test_results_list_their_frameworks_and_series_their_datasets():
    with open_result(FIXTURES / "run.h5") as result:
        assert list(result) == ALL
        assert "dk" in result
        series = result["particles"]
        assert {"density", "positions", "x"} <= {name: series[name] for name in series}.keys()
        with pytest.raises(KeyError, match=r"it has .*density"):
            series["rho"]
