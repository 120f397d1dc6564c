"""Files written, files that are not whole, and bad requests."""

import os
import shutil
import subprocess
import sys

import h5py
import matplotlib
import pytest
from PIL import Image

from dkrun.errors import InputError
from dkrun.plotting.api import plot


@pytest.fixture
def copy(result, tmp_path):
    return lambda name, to="run.h5": shutil.copy(result(name), tmp_path / to)


def cut_short(group, status):
    """Leave a series as a run that stopped after its first sample does."""
    group.attrs["status"] = status
    for name in ("structure_peak", "structure_peak_error", "pattern_power", "peak_k", "drifting"):
        group.attrs.pop(name, None)
    for name in list(group):
        data = group[name][:] if isinstance(group[name], h5py.Dataset) else None
        del group[name]
        window = name in ("mean_density", "density_variance", "structure_function")
        if data is not None and not window and status != "pending":
            group[name] = data if name in ("x", "y", "k") else data[:1]


@pytest.mark.parametrize(
    ("suffix", "start"), [("png", b"\x89PNG"), ("PDF", b"%PDF"), ("svg", b"<?xml"), ("gif", b"GIF")]
)
def test_formats(result, tmp_path, suffix, start):
    written = plot(result("front"), tmp_path / "new folder" / f"f.{suffix}", dpi=40)
    assert written.read_bytes().startswith(start)
    assert list(written.parent.iterdir()) == [written]


def test_default_names(copy, tmp_path):
    assert plot(copy("plane"), dpi=30) == tmp_path / "run.png"
    assert plot(copy("plane"), kind="Peak", dpi=30) == tmp_path / "run-peak.png"
    with Image.open(plot(copy("plane"), kind="animation", dpi=80)) as animation:
        assert animation.n_frames == 3


@pytest.mark.parametrize("kind", ["density", "profile", "structure", "growth", "peak", "health"])
def test_unfinished_and_failed_runs_show_what_they_have(copy, kind, caplog):
    path = copy("plane")
    with h5py.File(path, "r+") as file:
        cut_short(file["dk"], "failed")
        cut_short(file["particles"], "pending")
    text = plot(path, path.with_suffix(".svg"), kind).read_text()
    assert "left out 1 of 3 runs" in caplog.text
    assert ("(failed)" in text) == (kind != "growth")


def test_a_partly_failed_sweep_shows_its_finished_points(copy, figure, caplog):
    path = copy("scan")
    with h5py.File(path, "r+") as file:
        cut_short(file["points/0000/up/dk"], "failed")
    lines = {line.get_label(): line for line in figure(None, path).axes[0].lines}
    assert lines["dk, up"].get_xdata().tolist() == [0.1]
    assert "(failed)" in caplog.text


def test_a_file_without_data_says_so(copy):
    path = copy("steady")
    with h5py.File(path, "r+") as file:
        for group in file.values():
            cut_short(group, "pending")
    with pytest.raises(InputError, match="no data to plot yet"):
        plot(path)


def test_points_of_a_sweep_can_be_chosen(result, tmp_path):
    at = ["D̃=0.07", "N=1e4", "N=2e4"]
    path = plot(result("scan"), tmp_path / "f.svg", at=at, branch="up", framework="dk", time=0.9)
    text = path.read_text()
    assert all(part in text for part in ("N = 10000", "N = 20000", "D̃ = 0.07", "t = 1"))
    assert "deterministic" not in text


def test_file_names_are_not_mathtext_and_settings_do_not_leak(copy, tmp_path):
    files = [copy("steady", r"$\frac{$.h5"), copy("steady", "_b.h5")]
    with matplotlib.rc_context({"text.usetex": True, "font.size": 30}):
        text = plot(files, tmp_path / "f.svg", "health").read_text()
        assert matplotlib.rcParams["font.size"] == 30
    assert r"dk, $\frac{$.h5" in text
    assert "dk, _b.h5" in text


def test_a_result_is_never_overwritten(copy):
    path = copy("steady", "run.png")
    before = path.read_bytes()
    with pytest.raises(InputError, match="is one of the results"):
        plot(path)
    assert path.read_bytes() == before


@pytest.mark.parametrize(
    ("name", "request_", "message"),
    [
        (
            "steady",
            {"kind": "density"},
            "does not fit .* profile, kymograph, front, health, animation$",
        ),
        ("steady", {"kind": "profle"}, "did you mean profile"),
        ("steady", {"output": "f.jpg"}, "end its name in .png"),
        ("steady", {"output": "f.gif", "kind": "health"}, "an animation is a .gif"),
        ("steady", {"time": 3}, "outside the run; choose from 0 to 2"),
        ("steady", {"time": 1, "kind": "health"}, "--time is for kinds"),
        ("steady", {"at": ["N=5"]}, "no sweep here"),
        ("steady", {"dpi": 0}, "between 20 and 1200"),
        ("scan", {"at": ["N=5"]}, "no point has N = 5; there are 10000, 20000"),
        ("scan", {"at": ["N"]}, "write KEY=VALUE"),
        ("scan", {"at": ["N=many"]}, "not a number"),
        ("scan", {"branch": "fresh"}, "use one of up, down"),
        ("scan", {"framework": "particles"}, "use one of dk, deterministic"),
        ("scan", {"quantity": "advance"}, "no advance to show; use peak"),
    ],
)
def test_bad_requests_name_the_remedy_and_write_nothing(
    copy, tmp_path, monkeypatch, name, request_, message
):
    monkeypatch.chdir(tmp_path)
    path = copy(name)
    with pytest.raises(InputError, match=message):
        plot(path, **request_)
    assert list(tmp_path.iterdir()) == [path]


def test_without_a_home_or_a_display_and_without_the_solvers(copy, tmp_path):
    (tmp_path / "file").touch()
    env = {k: v for k, v in os.environ.items() if not k.startswith(("XDG_", "MPL", "DISPLAY"))}
    env |= {"HOME": str(tmp_path / "file"), "DKRUN_CACHE_DIR": str(tmp_path / "cache")}
    code = (
        "import sys; from dkrun.plotting.api import plot; plot(sys.argv[1], dpi=30);"
        "assert not {'numba', 'matplotlib.pyplot'} & set(sys.modules)"
    )
    command = [sys.executable, "-c", code, copy("plane")]
    done = subprocess.run(command, env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "MPLCONFIGDIR" not in done.stderr
    assert list((tmp_path / "cache" / "matplotlib").glob("fontlist*"))
