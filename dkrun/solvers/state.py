"""The version of a solver's stored state, and the way up from each earlier one.

To add an array or a clock slot, append a function here that gives an older state that too.
"""

from collections.abc import Callable, Mapping

import numpy as np

from dkrun.errors import InputError
from dkrun.numerics.buffers import Array, Record


def _from_version_1(state: Record) -> Record:
    """It had an empty array where no noise was held, no slots from LEG on, and one species."""
    kept = {name: array for name, array in state.items() if array.size}
    if "positions" in state:
        kept["numbers"] = np.array(state["positions"].shape[1:])
    return kept | {"clock": np.append(state["clock"], [state["clock"][0], 1.0, 0.0])}


#: Each takes a state to the next version, beginning with version 1.
UPGRADES: list[Callable[[Record], Record]] = [_from_version_1]


def stamped(arrays: Record) -> Record:
    return {**arrays, "version": np.array(len(UPGRADES) + 1)}


def upgraded(stored: Mapping[str, Array]) -> Record:
    """The arrays of a stored state, as this release has them."""
    state = dict(stored)
    version = int(state.pop("version", 1))
    if version > len(UPGRADES) + 1:
        raise InputError(f"the solver's state has version {version}, so upgrade dkrun to go on")
    for upgrade in UPGRADES[version - 1 :]:
        state = upgrade(state)
    return state
