"""The named bounds on the time step, which every process returns."""

from math import inf
from typing import NamedTuple

from numba.cpython.unsafe.tuple import tuple_setitem

from dkrun.numerics.compiled import inline


class Bounds(NamedTuple):
    """The longest steps that a process allows in the present state. It names those that it has.

    dt: auto is the least of all but the first two. docs/methods.md lists them for users. Stored
    states hold a bound's index, so add new ones at the end.
    """

    #: The step from which errors grow without bound. A given dt is held against it.
    unstable_from: float = inf
    #: A given dt between `unstable_from` and this is not refused. If any process has this above 0,
    #: the run takes automatic steps wherever its given dt is unstable, and does not stop.
    shortened_up_to: float = 0.0
    #: A safe fraction of the stability limit of explicit steps on the grid.
    stability: float = inf
    diffusion: float = inf
    drift: float = inf
    external_potential: float = inf
    interactions: float = inf
    open_walls: float = inf
    reactions: float = inf
    swimming: float = inf
    turning: float = inf
    flights: float = inf
    time_dependence: float = inf
    error_control: float = inf
    currents: float = inf


#: What can set a step, as users read it. From `stability` on, a name has its field's index.
NAMES = ("output times", "given", *(name.replace("_", " ") for name in Bounds._fields[2:]))
OUTPUT_TIMES, GIVEN, STABILITY = range(3)
#: The index of each bound, by its name.
INDEX = Bounds(*range(len(Bounds._fields)))
UNBOUNDED = Bounds()
#: A bound that rests on a measurement grows by at most this factor from one to the next.
GROWTH = 2.0


@inline
def bounds_in_kernel(*pairs: tuple[float, float]) -> Bounds:
    """`Bounds` from pairs such as (INDEX.drift, 0.1), as Numba knows no defaults in tuples."""
    bounds = UNBOUNDED
    for index, step in pairs:
        bounds = tuple_setitem(bounds, index, step)
    return bounds
