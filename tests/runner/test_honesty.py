"""Warnings, divergence, and runs that cannot fit."""

import shutil
import types

import pytest

from dkrun import load_config, open_result
from dkrun.cli.summary import closing_summary
from dkrun.errors import InputError, RunError
from dkrun.runner import estimate, timing
from dkrun.runner.estimate import check
from dkrun.runner.planning import resources
from tests.runner.helpers import CRYSTAL, FRONT, assert_whole_frames, changed, contents, run

#: The trap gathers the density until D turns negative, unless b is small.
COLLAPSE = {
    "model": {
        "name": "custom",
        "diffusivity": "1 - b*(rho > 2)",
        "external_potential": "3*cos(2*pi*x)",
        "parameters": {"b": 2},
    },
    "framework": ["dk"],
    "N": 100000,
    "grid": {"shape": [32]},
    "time": {"end": 0.02},
    "realizations": 3,
    "seed": 1,
    "output": {"snapshots": 11, "samples": 21},
}


def test_a_diverging_run_says_when_and_why_and_keeps_its_frames(out, other, short_slices):
    for path, workers in [(out, 1), (other, 2)]:
        with pytest.raises(RunError, match=r"realization 1: diverged at t = 0\.0.*negative"):
            run(COLLAPSE, path, workers=workers)
    assert contents(out) == contents(other)
    assert_whole_frames(out)
    with open_result(out) as result:
        assert result.status == result["dk"].status == "failed"
        assert 1 < len(result["dk"]["time"]) < 21
        assert result.summary()[0]["structure_peak"] is None


def test_one_diverging_point_fails_with_those_that_follow_it_and_no_others(out):
    sweep = {"parameters": {"model.parameters.b": [0, 2, 3]}, "branches": ["fresh", "up"]}
    with pytest.raises(RunError):
        run({**COLLAPSE, "sweep": sweep}, out)
    with open_result(out) as result:
        rows = {(row["model.parameters.b"], row["branch"]): row for row in result.summary()}
        assert "Failed" in closing_summary(result)
    assert [key for key, row in rows.items() if row["status"] == "complete"] == [
        (0, "fresh"),
        (0, "up"),
    ]
    assert "diverged" in rows[3, "fresh"]["cause"]
    assert "follows dk at model.parameters.b = 2 (up)" in rows[3, "up"]["cause"]
    before = contents(out)
    with pytest.raises(RunError):
        run({**COLLAPSE, "sweep": sweep}, out, resume=True)
    assert contents(out) == before


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"grid__length": 0.6}, "reached the wall"),
        ({"grid__length": 0.6, "grid__boundary": "periodic"}, "wrapped around"),
    ],
)
def test_a_front_at_the_edge_is_warned_of(out, other, caplog, changes, message):
    config = changed(FRONT, framework="deterministic")
    run(config, other)
    assert "front" not in caplog.text
    run(changed(config, **changes), out)
    assert message in caplog.text
    assert "grid.length" in caplog.text


def test_a_sweep_says_each_warning_once(out, caplog):
    run(changed(CRYSTAL, framework="dk", sweep={"parameters": {"N": [100, 110, 120]}}), out)
    (warning,) = [text for text in caplog.messages if "particles per cell" in text]
    assert "scheme: lattice" in warning
    assert all("likewise 2 more" in text for text in caplog.messages)


def test_every_point_is_validated_before_the_first_runs(out):
    config = changed(FRONT, framework="dk", sweep={"parameters": {"time.dt": [1e-6, 1e-3]}})
    with pytest.raises(InputError, match=r"time.dt = 0.001.*stable"):
        run(config, out)
    assert not list(out.parent.iterdir())


@pytest.mark.parametrize("changes", [{"grid__shape": [100000, 100000]}, {"N": 10**15}])
def test_what_cannot_fit_in_memory_is_refused_with_its_size(out, changes):
    config = changed(CRYSTAL, **changes)
    for attempt in (lambda: run(config, out), lambda: check(config)):
        with pytest.raises(InputError, match=r"needs about [\d.]+ [TP]B of memory"):
            attempt()
    assert not list(out.parent.iterdir())


def test_what_cannot_fit_on_the_disk_is_refused(out, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: types.SimpleNamespace(free=1000))
    with pytest.raises(InputError, match=r"of disk.*1 kB free"):
        run(CRYSTAL, out)
    assert any("of disk" in text for text in check(load_config(CRYSTAL), timed=False).warnings)


def test_workers_are_limited_by_memory(monkeypatch):
    monkeypatch.setattr(resources, "available_memory", lambda: 10**10)
    assert resources.affordable_workers(resources.Needs(10**9, 4 * 10**9, 0), 8) == 2


@pytest.mark.parametrize("config", [changed(CRYSTAL, grid__shape=[48, 48]), changed(FRONT, N=5000)])
def test_check_foresees_the_size_of_the_file(out, config):
    report = check(config)
    run(config, out)
    assert 0.5 < report.disk_bytes / out.stat().st_size < 2
    assert set(report.methods) == set(report.dt) == set(config.framework)


def test_check_counts_the_steps_that_a_run_takes(out, monkeypatch):
    """On a made-up clock, where a step takes a second and nothing else takes any time."""
    monkeypatch.setattr(timing, "time", types.SimpleNamespace(perf_counter=lambda: 0.0))
    monkeypatch.setattr(timing, "_time_steps", lambda *_: 1.0)
    monkeypatch.setattr(estimate, "available_cores", lambda: 1)
    config = changed(FRONT, model="I", framework="dk", initial="uniform", time__end=0.5)
    run(config, out)
    with open_result(out) as result:
        assert check(config).seconds == pytest.approx(result["dk"].attrs["steps"], rel=0.02)
