"""Run Brownian particles, their Dean-Kawasaki equation and its noiseless limit."""

import importlib
from typing import TYPE_CHECKING

from dkrun.errors import Diverged, DkrunError, InputError, RunError, Stopped

__version__ = "0.1.0"
__all__ = [
    "Config",
    "Diverged",
    "DkrunError",
    "InputError",
    "Result",
    "RunError",
    "Stopped",
    "converge",
    "linear_theory",
    "load_config",
    "open_result",
    "plot",
    "simulate",
    "sweep",
]

if TYPE_CHECKING:
    from dkrun.analysis.convergence import converge
    from dkrun.analysis.linear_theory import linear_theory
    from dkrun.config import Config, load_config
    from dkrun.plotting.api import plot
    from dkrun.runner.api import simulate, sweep
    from dkrun.storage.result import Result, open_result
else:
    # Imported on first use, so that `dkrun --help` need not wait for Numba or matplotlib.
    _MODULES = {
        "Config": "config",
        "load_config": "config",
        "linear_theory": "analysis.linear_theory",
        "converge": "analysis.convergence",
        "plot": "plotting.api",
        "simulate": "runner.api",
        "sweep": "runner.api",
        "Result": "storage.result",
        "open_result": "storage.result",
    }

    def __getattr__(name: str) -> object:
        if name not in _MODULES:
            raise AttributeError(f"module 'dkrun' has no attribute {name!r}")
        return getattr(importlib.import_module(f"dkrun.{_MODULES[name]}"), name)

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
