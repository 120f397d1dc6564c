"""The commands that run no solver, and how failures end."""

import errno
import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
import typer

import dkrun as package
from dkrun.cli.commands import app
from dkrun.cli.examples import example_files

COMMAND = [sys.executable, "-m", "dkrun"]


def test_version(dkrun):
    assert dkrun("--version") == (0, f"dkrun {package.__version__}\n", "")


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "dkrun", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "simulate" in done.stdout
    imported = set(re.findall(r"\| +(\w+)", done.stderr))
    assert "typer" in imported
    assert not imported & {"numpy", "numba", "pydantic", "h5py", "matplotlib"}


def test_a_huge_grid_is_refused_before_the_solvers_load(dkrun):
    command = [sys.executable, "-X", "importtime", "-m", "dkrun", "simulate", "tiny.yaml"]
    done = subprocess.run([*command, "--set=grid.shape=1e6x1e6"], capture_output=True, text=True)
    assert "TB of memory" in done.stderr
    assert "numba" not in done.stderr


def test_every_public_name_resolves():
    assert all(callable(getattr(package, name)) for name in package.__all__)
    assert not hasattr(package, "simulation")


def test_every_command_and_option_is_documented():
    page = (Path(__file__).parents[2] / "docs/commands.md").read_text(encoding="utf-8")
    for name, command in typer.main.get_command(app).commands.items():
        assert f"`dkrun {name}" in page
        flags = {flag for option in command.params for flag in option.opts if flag[:2] == "--"}
        assert flags <= set(re.findall(r"--[\w-]+", page))


def test_completion():
    request = {"_DKRUN_COMPLETE": "complete_bash", "COMP_WORDS": "dkrun si", "COMP_CWORD": "1"}
    done = subprocess.run(COMMAND, env=os.environ | request, capture_output=True, text=True)
    assert done.stdout.split() == ["simulate"]


def test_init_lists_the_examples(dkrun):
    status, out, _ = dkrun("init")
    assert (status, [line.split()[0] for line in out.splitlines()]) == (0, list(example_files()))
    assert re.search(r"soft_core +Model IV", out)


def test_init_copies_and_never_overwrites(dkrun):
    assert dkrun("init iv") == (0, "soft_core.yaml\n", "")
    written = Path("soft_core.yaml")
    assert written.read_bytes() == example_files()["soft_core"].read_bytes()
    written.write_text("mine")
    assert dkrun("init soft_core").status == 2
    assert written.read_text() == "mine"


def test_schema(dkrun):
    assert json.loads(dkrun("schema").out)["required"] == ["model", "framework", "grid", "time"]


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("init softcor", "did you mean soft_core?"),
        ("init I -o tiny.yaml/a.yaml", "cannot write"),
        ("simulate tiny.yaml -o run.png", "like a figure"),
        ("simulate tiny.yaml -o run.csv", "like a table"),
        ("check tiny.yaml --set grid.length=1e300", "at most 1e+30"),
        ("check tiny.yaml --set grid.length=1e-300", "at least 1e-30"),
        ("check tiny.yaml --set time.end=1e308", "at most 1e+30"),
        ("simulate absent.yaml", "no such file"),
        ("simulate tiny.yaml --set [bold]N=1", "[bold]N: unknown key"),
        ("simulate tiny.yaml --max-wall-time 1:30", "HH:MM:SS"),
        ("simulate tiny.yaml --workers 0", "--workers"),
        ("check tiny.yaml --json --set N=2.5", "whole number"),
        ("export tiny.yaml", "is a config"),
        ("plot tiny.yaml", "is a config"),
    ],
)
def test_bad_input_has_status_2_and_writes_nothing(dkrun, line, expected):
    status, out, err = dkrun(line)
    assert (status, out) == (2, "")
    assert expected in err
    assert list(Path().iterdir()) == [Path("tiny.yaml")]


@pytest.mark.parametrize(
    ("failure", "status", "expected"),
    [
        (MemoryError(), 1, "out of memory"),
        (OSError(errno.EIO, "Input/output error", "a.h5"), 1, "error: a.h5: Input/output error"),
        (KeyboardInterrupt(), 130, ""),
    ],
)
def test_system_failures_end_without_a_traceback(dkrun, monkeypatch, failure, status, expected):
    def fail():
        raise failure

    monkeypatch.setattr("dkrun.cli.examples.list_examples", fail)
    outcome = dkrun("init")
    assert outcome.status == status
    assert expected in outcome.err


def test_a_closed_pipe_is_silent():
    reading, writing = os.pipe()
    os.close(reading)
    done = subprocess.run([*COMMAND, "init"], stdout=writing, stderr=subprocess.PIPE, text=True)
    os.close(writing)
    assert (done.returncode, done.stderr) == (1, "")


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs /dev/full")
def test_a_full_disk_under_standard_output_is_reported():
    with Path("/dev/full").open("w") as full:
        done = subprocess.run([*COMMAND, "init"], stdout=full, stderr=subprocess.PIPE, text=True)
    assert (done.returncode, done.stderr) == (1, "error: No space left on device\n")


@pytest.mark.parametrize(
    ("reactions", "state"),
    [("{A -> B: 1, B -> A: 3}", "rho_A = 0.75, rho_B = 0.25"), ("{A -> 0: 1, B -> 0: 1}", "none")],
)
def test_check_gives_the_uniform_state_of_species_with_different_drifts(dkrun, reactions, state):
    species = "{A: {drift: [1]}, B: {drift: [-1]}}"
    Path("drifts.yaml").write_text(
        f"model: {{name: custom, species: {species}, reactions: {reactions}}}\n"
        "framework: deterministic\ngrid: {shape: 16}\ntime: {end: 0.01}\n"
    )
    out = dkrun("check drifts.yaml").out
    assert f"uniform state  {state}" in out
    assert ("leading wave" in out or "N·s(k)" in out) == (state != "none")
