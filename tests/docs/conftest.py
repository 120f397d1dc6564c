from tests.cli.conftest import dkrun

__all__ = ["dkrun"]
