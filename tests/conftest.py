import contextlib
import importlib

import pytest
from hypothesis import settings

import dkrun
from dkrun.plotting import kinds
from dkrun.plotting.runs import Options, select
from dkrun.solvers.stepping import clock

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture
def single_steps(monkeypatch):
    """Lets dt: auto reach an output time in one step, so that a test can look at that step."""
    monkeypatch.setattr(clock, "FEWEST_STEPS", 0)


@pytest.fixture
def figure():
    """The figure of a kind (None for the default) for some files."""
    with contextlib.ExitStack() as stack:

        def draw(kind, *paths, at=(), branch=None, **choices):
            results = [stack.enter_context(dkrun.open_result(path)) for path in paths]
            options = Options(**choices)
            kind, runs = kinds.resolve(select(results, at, branch, ()), kind, options)
            return importlib.import_module(f"dkrun.plotting.{kind}").draw(runs, options)

        yield draw
