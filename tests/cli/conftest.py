import sys
from pathlib import Path
from typing import NamedTuple

import pytest

from dkrun.cli import main

TINY = """\
model: I
framework: [dk, deterministic]
N: 10000
grid: {shape: 16}
time: {end: 0.01}
seed: 1
output: {snapshots: 2, samples: 5}
"""


class Outcome(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture
def dkrun(tmp_path, monkeypatch, capsys):
    """Run the command line in a new folder that holds tiny.yaml."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "excepthook", sys.excepthook)  # Typer replaces it.
    Path("tiny.yaml").write_text(TINY)

    def run(line, *more):
        monkeypatch.setattr(sys, "argv", ["dkrun", *line.split(), *more])
        with pytest.raises(SystemExit) as stop:
            main()
        return Outcome(stop.value.code, *capsys.readouterr())

    return run
