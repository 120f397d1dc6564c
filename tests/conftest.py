import pytest
from hypothesis import settings

from dkrun.solvers.stepping import clock

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture
def single_steps(monkeypatch):
    """Lets dt: auto reach an output time in one step, so that a test can look at that step."""
    monkeypatch.setattr(clock, "FEWEST_STEPS", 0)
