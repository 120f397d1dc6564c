"""The failures that reach users as a message and an exit status."""


class DkrunError(Exception):
    """A failure whose text is meant for the user."""

    exit_status = 1


class InputError(DkrunError, ValueError):
    """A config, file or argument cannot be used; nothing has been changed."""

    exit_status = 2


class RunError(DkrunError):
    """A run started and could not finish."""


class Diverged(RunError):
    """The numerical solution stopped making sense."""


class Stopped(DkrunError):
    """A signal or the wall-time limit stopped the run, which left a checkpoint."""

    def __init__(self, message: str, signal: int) -> None:
        super().__init__(message)
        self.signal = signal
        self.exit_status = 128 + signal
