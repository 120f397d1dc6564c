import numpy as np
import pytest

from dkrun.errors import RunError
from dkrun.storage.writer import Piece, replacing
from tests.runner.helpers import room_for


def write(output):
    """So many groups that HDF5 has to read back some of what it wrote."""
    pieces = [Piece("x", ("x",), np.ones(9)), Piece("density", ("time", "x"), np.ones((4, 9)))]
    with replacing(output, output.parent, {}) as writer:
        for index in range(60):
            writer.group(f"points/{index}/dk", {"config": "text" * 500}, {}, pieces)


def test_a_disk_that_fills_at_any_point_leaves_the_old_file_alone(tmp_path):
    write(output := tmp_path / "out.h5")
    before = output.read_bytes()
    for size in np.linspace(0, len(before) - 1, 8, dtype=int):
        with room_for(size), pytest.raises(RunError, match="cannot write"):
            write(output)
        assert list(tmp_path.iterdir()) == [output]
        assert output.read_bytes() == before
