"""The choices of a run that concern its solver, and are no part of the equation."""

from dataclasses import dataclass, field

from dkrun.formula.syntax import Expression
from dkrun.models.currents import Counted


@dataclass(frozen=True)
class Settings:
    """How to integrate. `N` is None without noise, and `dt` is None for dt: auto."""

    N: int | None
    dt: float | None = None
    dt_scale: float = 1.0
    scheme: str = "auto"
    interactions: str = "auto"
    threads: int = 1
    #: Whether particles keep count of where they began and of the edges that they cross.
    tracked: bool = False
    #: For particles, the shortest regular time between outputs.
    interval: float = 0.0
    #: The share of the output times at which a single realization's values are kept or correlated.
    recorded: float = 0.0
    #: The formulas of `output.observe`, which may look at the particles more closely than a cell.
    observed: tuple[Expression, ...] = ()
    #: The currents that are counted in every step.
    counted: Counted = field(default_factory=Counted)
