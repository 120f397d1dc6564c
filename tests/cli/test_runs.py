"""Each command's flags, output and status, on tiny runs."""

import csv
import json
import os
import re
import resource
from pathlib import Path

import numpy as np
import pytest

from dkrun import InputError, RunError, load_config, open_result, simulate
from dkrun.storage.export import save_table

SWEEP = "sweep tiny.yaml --workers 1 --set sweep.parameters.N=[1e4,2e4]"


def test_simulate_names_its_output_and_sums_up(dkrun):
    Path("my configs").mkdir()
    Path("tiny.yaml").rename("my configs/é.yaml")
    status, out, _ = dkrun("simulate --workers 1 --set N=2e4", "my configs/é.yaml")
    assert status == 0
    assert "é.h5: complete" in out
    with open_result("é.h5") as result:
        assert result.config.N == 20000


def test_results_are_replaced_only_with_force(dkrun):
    line = "simulate tiny.yaml --workers 1 --quiet"
    assert dkrun(line) == (0, "", "")
    first = Path("tiny.h5").read_bytes()
    for refused in (f"{line} --set seed=2", "export tiny.h5 -o tiny.h5", "simulate tiny.h5"):
        assert dkrun(refused).status == 2
    assert Path("tiny.h5").read_bytes() == first
    assert dkrun(f"{line} --set seed=2 --force").status == 0
    with open_result("tiny.h5") as result:
        assert result.config.seed == 2


def test_the_wall_time_limit_stops_and_resume_finishes(dkrun):
    status, _, err = dkrun("simulate tiny.yaml --workers 1 --max-wall-time 1e-9")
    assert status > 128
    assert "--resume" in err
    assert "complete" in dkrun("simulate tiny.yaml --workers 1 --resume").out


def test_sweep_export_and_plot(dkrun):
    status, _, err = dkrun(f"{SWEEP} -o scan.h5 --set N=5")
    assert status == 0
    assert "warning: the sweep replaces --set N" in err
    table = dkrun("export scan.h5").out
    rows = [(row["N"], row["framework"]) for row in csv.DictReader(table.splitlines())]
    assert rows == [(N, name) for N in ("10000", "20000") for name in ("dk", "deterministic")]
    assert dkrun("export scan.h5 -o scan.csv") == (0, "", "")
    assert Path("scan.csv").read_text() == table
    flags = "--kind profile --at N=2e4 --framework dk --branch fresh --time 0 --dpi 40"
    assert dkrun(f"plot scan.h5 -o scan.png {flags}")[:2] == (0, "scan.png\n")
    assert Path("scan.png").read_bytes().startswith(b"\x89PNG")


def test_a_failed_point_gives_status_1_and_still_the_summary(dkrun):
    # The density gathers in the well, and D grows with it until the given step is unstable.
    model = "{name: custom, diffusivity: rho**2, external_potential: a*cos(2*pi*x)}"
    settings = "--set time.dt=4e-4 --set time.end=1 --set sweep.parameters.model.parameters.a=[0,5]"
    status, out, err = dkrun(f"sweep tiny.yaml --workers 1 {settings} --set", f"model={model}")
    assert status == 1
    assert "2 complete, 2 failed" in out
    assert "error:" in err


def test_check_prints_methods_threshold_and_cost(dkrun):
    dkrun("init IV")
    status, out, _ = dkrun("check soft_core.yaml --set framework=deterministic")
    assert status == 0
    assert re.search(r"deterministic +spectral, dt", out)
    infinite, box = re.search(r"unstable below ([\d.]+) .*, ([\d.]+) in this box", out).groups()
    assert (float(infinite), float(box)) == pytest.approx((0.08234, 0.08217), abs=1e-5)
    assert all(word in out for word in ("0.1263", "time", "memory", "disk"))


def test_check_json_is_the_resolved_config_alone(dkrun):
    status, out, err = dkrun("check tiny.yaml --json --set N=3")
    assert status == 0
    assert json.loads(out) == load_config("tiny.yaml", {"N": 3}).to_dict()
    assert "warning:" in err


@pytest.mark.parametrize("command", ["check", "check --json", "simulate"])
@pytest.mark.parametrize(
    ("setting", "expected"),
    [("grid.shape=100000x100000", "of memory"), ("time.dt=0.005", "stable")],
)
def test_check_refuses_what_a_run_refuses(dkrun, command, setting, expected):
    status, out, err = dkrun(f"{command} tiny.yaml --set {setting}")
    assert (status, out) == (2, "")
    assert expected in err


@pytest.mark.parametrize(
    ("line", "name"),
    [
        ("init I", "a.yaml"),
        ("simulate tiny.yaml --workers 1", "a.h5"),
        ("plot tiny.h5 --dpi 30 --framework DK --branch Fresh", "a.png"),
        ("export tiny.h5", "a.csv"),
    ],
)
def test_every_command_makes_the_output_folder_and_refuses_a_folder_as_output(dkrun, line, name):
    dkrun("simulate tiny.yaml --workers 1")
    assert dkrun(line, "-o", f"mes données/{name}").status == 0
    assert Path("mes données", name).stat().st_size
    for folder in ("mes données", "new/", ""):
        status, _, err = dkrun(line, "-o", folder)
        assert status == 2
        assert "is a folder" in err
    assert not Path("new").exists()


def test_a_table_survives_a_failed_export(dkrun):
    dkrun("simulate tiny.yaml --workers 1")
    Path("a.csv").write_text("earlier")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    with open_result("tiny.h5") as result, pytest.raises(RunError, match="make room"):
        resource.setrlimit(resource.RLIMIT_FSIZE, (20, limits[1]))
        try:
            save_table(result, "a.csv")
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert Path("a.csv").read_text() == "earlier"
    assert sorted(path.name for path in Path().iterdir()) == ["a.csv", "tiny.h5", "tiny.yaml"]


def test_export_writes_into_a_named_pipe(dkrun):
    dkrun("simulate tiny.yaml --workers 1")
    os.mkfifo("pipe")
    with os.fdopen(os.open("pipe", os.O_RDONLY | os.O_NONBLOCK)) as pipe:
        assert dkrun("export tiny.h5 -o pipe").status == 0
        assert pipe.read() == dkrun("export tiny.h5").out


def test_a_density_that_always_filled_the_box_has_no_front(dkrun):
    dkrun("simulate tiny.yaml --workers 1")
    rows = csv.DictReader(dkrun("export tiny.h5").out.splitlines())
    assert [row["front_position"] for row in rows] == ["", ""]


@pytest.mark.parametrize("command", ["check", "simulate", "sweep"])
@pytest.mark.parametrize(
    ("last", "expected"),
    [
        ("initial: {kind: file, path: absent.npy}", "cannot read"),
        ("initial: {kind: file, path: short.npy}", "shape [5]"),
        ("time: {end: 0.01, dt: 0.005}", "stable"),
    ],
)
def test_refusals_after_loading_name_the_line(dkrun, command, last, expected):
    np.save("short.npy", np.ones(5))
    lines = ["model: I", "framework: dk", "N: 1e4", "grid: {shape: 16}", last]
    lines += ["sweep: {parameters: {seed: [1]}}"] + ["time: {end: 1}"] * ("time" not in last)
    Path("bad.yaml").write_text("\n".join(lines))
    status, _, err = dkrun(f"{command} bad.yaml")
    assert status == 2
    assert "error: bad.yaml, line 5: " in err
    assert expected in err
    with pytest.raises(InputError, match=r"^bad\.yaml, line 5: "):
        simulate("bad.yaml")
