"""A stopped run of each stepper, from each format version, goes on as its own release did."""

import shutil
from pathlib import Path

import numpy as np
import pytest

from dkrun import load_config, open_result
from scripts import make_fixtures

FIXTURES = Path(__file__).parents[1] / "fixtures"
STOPPED = sorted(path.with_suffix("") for path in FIXTURES.glob("v*/steppers/*.checkpoint"))


def as_first_written(path):
    """The config of a case, which knows nothing of keys that came later."""
    written = make_fixtures.COMMON | make_fixtures.CASES[path.stem]
    start = {"initial.path": str(path.with_name(make_fixtures.START))}
    return load_config(written, start if path.stem == "from_file" else {})


def assert_same_data(found, recorded):
    """Another processor may round a transform otherwise, and with it single-precision noise."""
    assert found.status == recorded.status == "complete"
    for new, old in zip(found.series, recorded.series, strict=True):
        assert new.attrs["steps"] == old.attrs["steps"]
        for name in old:
            if old[name].dtype.kind == "U":
                np.testing.assert_array_equal(new[name], old[name])
                continue
            scale = np.nanmax(np.abs(old[name]))
            np.testing.assert_allclose(new[name], old[name], 0, 1e-5 * scale + 1e-12, err_msg=name)


@pytest.mark.parametrize("stopped", STOPPED, ids=lambda path: f"{path.parts[-3]}-{path.stem}")
def test_a_stopped_run_goes_on_to_the_recorded_values(stopped, tmp_path):
    output = Path(shutil.copy(stopped, tmp_path))
    shutil.copytree(f"{stopped}.checkpoint", f"{output}.checkpoint")
    with open_result(output) as result:
        assert result.status == "interrupted"
        taken = result.series[0].length("snapshot_time")
    make_fixtures.resume(as_first_written(stopped), output)
    with open_result(output) as found, open_result(stopped.with_suffix(".resumed.h5")) as recorded:
        if (stopped.parts[-3], stopped.stem) != ("v1", "lattice"):
            assert_same_data(found, recorded)
            return
        # Its draws have the same law as in that release, but are made otherwise.
        new, old = found["dk"], recorded["dk"]
        np.testing.assert_array_equal(new["density"][:taken], old["density"][:taken])
        np.testing.assert_allclose(new["mass"], old["mass"], rtol=1e-12)
        assert (taken > 0, found.status) == (True, "complete")


def test_the_first_release_has_every_stepper():
    assert len([path for path in STOPPED if path.parts[-3] == "v1"]) == 12


def test_the_files_of_a_released_version_are_never_replaced(tmp_path):
    (tmp_path / "lattice.h5").write_text("released")
    with pytest.raises(SystemExit, match="released, so its lattice must stay"):
        make_fixtures.write_cases(["lattice"], tmp_path, version=1)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["released"]
