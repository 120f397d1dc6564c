"""Resumed, extended and widened runs equal direct ones bit for bit."""

import shutil

import numpy as np
import pytest

from dkrun import open_result
from dkrun.errors import InputError
from dkrun.runner.execution import executor
from dkrun.storage.checkpoint import checkpoint_directory
from tests.runner.helpers import (
    ALL,
    CRYSTAL,
    FRONT,
    LOOP,
    assert_whole_frames,
    changed,
    contents,
    differences,
    run,
    stop_early,
)

SCAN = {**FRONT, "framework": ["dk"], "sweep": {"parameters": {"N": [500, 600]}}}


@pytest.fixture
def tasks(monkeypatch):
    """The tasks that have run in this process."""
    seen, real = [], executor.run_task
    monkeypatch.setattr(executor, "run_task", lambda task, *a: seen.append(task) or real(task, *a))
    return seen


def stored_config(path):
    with open_result(path) as result:
        return result.config


@pytest.mark.parametrize("framework", ALL)
@pytest.mark.parametrize("base", [CRYSTAL, FRONT], ids=["crystal", "front"])
def test_a_resumed_run_equals_an_uninterrupted_one(out, other, base, framework):
    config = changed(base, framework=framework)
    stop_early(config, out, times=3)
    assert_whole_frames(out)
    with open_result(out) as result:
        assert result.status == result[framework].status == "interrupted"
    assert run(changed(config, seed=None), out, resume=True) == run(config, other)


def test_resuming_a_complete_run_changes_nothing(out, tasks):
    run(FRONT, out, resume=True)
    before, _ = out.stat(), tasks.clear()
    run(FRONT, out, resume=True)
    assert not tasks
    assert out.stat().st_mtime_ns == before.st_mtime_ns


@pytest.mark.parametrize(
    ("changes", "average_from", "snapshot_times"),
    [
        ({"time__end": 1.2}, 0.5, [0, 0.5, 1, 1.2]),
        ({"time__end": 2}, 1, [0, 0.5, 1, 1.5, 2]),
        ({"time__end": 2, "output__average_from": 1.7}, 1.7, [0, 0.5, 1, 1.5, 2]),
        ({"time__end": 2, "output": {"snapshots": 5, "samples": 17}}, 1, [0, 0.5, 1, 1.5, 2]),
    ],
)
def test_an_extended_run_equals_a_direct_one(
    out, other, tasks, changes, average_from, snapshot_times
):
    run(CRYSTAL, out)
    tasks.clear()
    extended = run(changed(CRYSTAL, **changes), out, resume=True)
    assert {bool(start.saved) for task in tasks for start in task.starts} == {True}
    assert stored_config(out).output.average_from == average_from
    assert differences(extended, run(stored_config(out), other)) == []
    with open_result(out) as result:
        assert list(result["dk"]["snapshot_time"]) == snapshot_times


def test_extending_gives_the_numbers_of_a_run_with_as_many_more_frames(out, other):
    run(SCAN, out)
    extended = run(changed(SCAN, time__end=0.009), out, resume=True)
    direct = run(changed(SCAN, time__end=0.009, output={"snapshots": 7, "samples": 17}), other)
    assert differences(extended, direct, ignore=("@config",)) == []


def test_a_run_can_be_extended_again_and_while_unfinished(out, other, short_slices):
    config = changed(FRONT, framework="dk", realizations=3)
    stop_early(config, out, times=25)
    stop_early(changed(config, time__end=0.006), out, times=6)
    stop_early(changed(config, time__end=0.012), out, times=2)
    extended = run(changed(config, time__end=0.012), out, resume=True)
    assert stored_config(out).time.extended_from == (0.005, 0.006)
    assert differences(extended, run(stored_config(out), other)) == []


def test_more_values_run_only_the_new_points(out, other, tasks):
    run(SCAN, out)
    tasks.clear()
    wider = {**SCAN, "sweep": {"parameters": {"N": [400, 500, 550, 600]}}}
    resumed = run(wider, out, resume=True)
    assert {task.config.N for task in tasks} == {400, 550}
    assert resumed == run(wider, other)


def test_a_value_within_a_branch_reruns_what_follows_it(out, other, tasks, caplog):
    def branch(*values):
        return {**SCAN, "sweep": {"parameters": {"N": list(values)}, "branches": ["up"]}}

    run(branch(400, 500, 700), out)
    tasks.clear()
    resumed = run(branch(400, 500, 600, 700), out, resume=True)
    assert {task.config.N for task in tasks} == {600, 700}
    assert "run again" in caplog.text
    assert resumed == run(branch(400, 500, 600, 700), other)


def test_without_its_checkpoint_a_run_keeps_what_is_complete(out, other, tasks):
    run({**SCAN, "sweep": {"parameters": {"N": [500]}}}, out)
    stop_early(SCAN, out)
    shutil.rmtree(checkpoint_directory(out))
    tasks.clear()
    resumed = run(SCAN, out, resume=True)
    assert {task.config.N for task in tasks} == {600}
    assert resumed == run(SCAN, other)


@pytest.mark.parametrize(
    ("base", "changes", "message"),
    [
        (CRYSTAL, {"model__D_tilde": 0.08}, r"model\.D_tilde was 0\.07 and is now 0\.08"),
        (CRYSTAL, {"seed": 2}, "seed was 1"),
        (CRYSTAL, {"N": 401}, "N was 200"),
        (CRYSTAL, {"time__dt": {"dk": 0.01}}, r"time\.dt for dk"),
        (CRYSTAL, {"time__end": 0.5}, r"time\.end"),
        (CRYSTAL, {"time__start": 0.5}, r"time\.start"),
        (CRYSTAL, {"framework": "dk"}, "framework no longer has particles"),
        (CRYSTAL, {"output__samples": 5}, r"output\.samples"),
        (CRYSTAL, {"output__average_from": 0.9}, r"output\.average_from"),
        (CRYSTAL, {"time__end": 3, "output__average_from": 0.7}, r"output\.average_from"),
        (CRYSTAL, {"sweep": LOOP["sweep"]}, "dkrun simulate"),
        (LOOP, {"time__end": 2}, "cannot be extended"),
        (LOOP, {"sweep__branches": ["up"]}, r"sweep\.branches"),
        (SCAN, {"sweep": {"parameters": {"N": [500]}}}, r"sweep\.parameters\.N no longer has 600"),
        (SCAN, {"model__n": 2}, r"model\.n"),
    ],
)
def test_other_physics_is_refused_by_name(out, base, changes, message):
    stop_early(base, out)
    files = [out, *checkpoint_directory(out).iterdir()]
    before = [file.read_bytes() for file in files]
    with pytest.raises(InputError, match=message):
        run(changed(base, **changes), out, resume=True)
    assert [file.read_bytes() for file in files] == before


def test_an_initial_file_may_move_but_not_change(out, tmp_path):
    def starting_from(name, density):
        np.save(tmp_path / name, density)
        return changed(FRONT, initial={"kind": "file", "path": str(tmp_path / name)})

    stop_early(starting_from("a.npy", np.arange(60)), out)
    with pytest.raises(InputError, match=r"initial\.path"):
        run(starting_from("a.npy", np.ones(60)), out, resume=True)
    moved = changed(starting_from("b.npy", np.arange(60)), output__checkpoint_interval=5)
    assert run(moved, out, resume=True)["@status"] == "'complete'"


def test_a_checkpoint_is_never_paired_with_another_runs_file(out, other):
    stop_early(CRYSTAL, out)
    run(FRONT, other)
    shutil.copy(other, out)
    with pytest.raises(InputError, match="different runs"):
        run(CRYSTAL, out, resume=True)
    out.unlink()
    with pytest.raises(InputError, match="checkpoint exists"):
        run(FRONT, out)
    assert run(FRONT, out, force=True) == contents(other)


def test_branches_cannot_turn_to_another_key(out):
    config = changed(LOOP, framework=["deterministic"], sweep__branches=["up"])
    before = run(config, out)
    turned = dict(reversed(LOOP["sweep"]["parameters"].items()))
    with pytest.raises(InputError, match=r"began with model\.D_tilde"):
        run(changed(config, sweep__parameters=turned), out, resume=True)
    assert not differences(before, contents(out))
