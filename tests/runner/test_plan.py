import pytest

from dkrun import load_config
from dkrun.errors import InputError
from dkrun.runner.planning.plan import Plan
from tests.runner.helpers import CRYSTAL, LOOP, changed


def jobs_of(config):
    return {
        (entry.job.framework, entry.branch, *entry.values.values()): entry.job
        for entry in Plan(load_config(config)).entries
    }


def test_work_that_does_not_depend_on_a_key_is_done_once():
    jobs = jobs_of(LOOP)
    assert jobs["deterministic", "up", 0.1, 100] is jobs["deterministic", "up", 0.1, 200]
    assert jobs["dk", "up", 0.06, 100] is jobs["dk", "fresh", 0.06, 100]
    assert jobs["dk", "down", 0.1, 100] is jobs["dk", "fresh", 0.1, 100]
    assert len(set(jobs.values())) == 8 + 8 + 4


def test_another_frameworks_step_does_not_matter():
    jobs = jobs_of({**CRYSTAL, "sweep": {"parameters": {"time.dt.dk": [0.01, 0.02]}}})
    assert jobs["particles", "fresh", 0.01] is jobs["particles", "fresh", 0.02]
    assert jobs["dk", "fresh", 0.01] is not jobs["dk", "fresh", 0.02]


def test_branches_follow_the_values_and_not_their_written_order():
    sweep = {"parameters": {"model.D_tilde": [0.08, 0.1, 0.06]}, "branches": ["up", "down"]}
    jobs = jobs_of({**CRYSTAL, "sweep": sweep})
    assert jobs["dk", "up", 0.08].parent is jobs["dk", "up", 0.06]
    assert jobs["dk", "down", 0.08].parent is jobs["dk", "down", 0.1]
    assert jobs["dk", "up", 0.06].parent is None


def test_every_point_and_branch_has_its_own_seed():
    jobs = {job for job in jobs_of(LOOP).values() if job.framework == "dk"}
    assert len({job.config.seed for job in jobs}) == len(jobs)


def test_realizations_cannot_grow_along_a_branch():
    with pytest.raises(InputError, match="realizations"):
        Plan(changed(CRYSTAL, sweep={"parameters": {"realizations": [1, 2]}, "branches": "up"}))
