import pytest

from dkrun import InputError, load_config
from tests.cli.conftest import dkrun

__all__ = ["dkrun"]

CLEAN = """\
# A comment
model:
  name: soft_core
  D_tilde: 0.07
framework: [particles, dk]
N: 20000
grid:
  shape: [128, 128]
time:
  start: -1
  end: 300
  dt: 0.00001
"""


@pytest.fixture
def load(tmp_path):
    """Load text or bytes through a file."""

    def load(content=CLEAN, *settings):
        path = tmp_path / "run.yaml"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return load_config(path, settings)

    return load


@pytest.fixture
def refusal(load):
    """The message with which a config is refused."""

    def refusal(content=CLEAN, *settings):
        with pytest.raises(InputError) as caught:
            load(content, *settings)
        return str(caught.value)

    return refusal
