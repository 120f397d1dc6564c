import errno
import fcntl
import os
import socket
import subprocess

import pytest

from dkrun.errors import InputError
from dkrun.storage.lock import run_lock
from tests.runner.helpers import FRONT, run


@pytest.fixture
def no_flock(monkeypatch):
    def unsupported(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(fcntl, "flock", unsupported)


@pytest.fixture(params=["flock", "no_flock"])
def any_file_system(request):
    if request.param == "no_flock":
        request.getfixturevalue("no_flock")


def test_a_second_run_is_refused_until_the_first_ends(tmp_path, any_file_system):
    output = tmp_path / "out.h5"
    with run_lock(output):
        for _ in range(2):
            with pytest.raises(InputError, match=f"process {os.getpid()}@"), run_lock(output):
                pass
    with run_lock(output):
        pass
    assert not list(tmp_path.iterdir())


def test_a_dead_owner_does_not_block(tmp_path, any_file_system):
    with subprocess.Popen(["true"]) as dead:
        pass
    lock = tmp_path / "out.h5.lock"
    lock.write_text(f"{dead.pid}@{socket.gethostname()}\n")
    with run_lock(tmp_path / "out.h5"):
        assert lock.read_text().startswith(f"{os.getpid()}@")


def test_an_owner_on_another_host_counts_while_its_heart_beats(tmp_path, no_flock):
    lock = tmp_path / "out.h5.lock"
    lock.write_text("1@elsewhere\n")
    with pytest.raises(InputError, match="1@elsewhere"), run_lock(tmp_path / "out.h5"):
        pass
    os.utime(lock, (0, 0))
    with run_lock(tmp_path / "out.h5"):
        assert "elsewhere" not in lock.read_text()


def test_a_run_needs_no_locks_of_the_file_system(tmp_path, no_flock):
    assert run(FRONT, tmp_path / "out.h5")["@status"] == "'complete'"


def test_a_folder_that_cannot_be_made_is_bad_input(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="cannot write in"), run_lock(tmp_path / "file/out.h5"):
        pass
