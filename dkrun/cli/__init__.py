"""The `dkrun` command: arguments, messages and exit status."""

from dkrun.cli.commands import app, main

__all__ = ["app", "main"]
