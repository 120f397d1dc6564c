import pytest

from dkrun.runner.execution import schedule


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out.h5"


@pytest.fixture
def other(tmp_path):
    return tmp_path / "other.h5"


@pytest.fixture
def short_slices(monkeypatch):
    """Cut the work into the smallest tasks, as a long run's would be cut into many."""
    monkeypatch.setattr(schedule, "SLICE_SECONDS", 1e-9)
    monkeypatch.setattr(schedule, "BYTES_PER_SLICE_SECOND", 1e30)
