"""The version of a solver's stored state, and the way up from each earlier one.

To add an array or a clock slot, append a function here that gives an older state that too.
"""

from collections.abc import Callable, Mapping

import numpy as np

from dkrun.errors import InputError
from dkrun.numerics.buffers import Array, Record


def _without_empty_arrays(state: Record) -> Record:
    """Version 1 kept an empty array for held noise where there was none."""
    return {name: array for name, array in state.items() if array.size}


#: Each takes a state to the next version, beginning with version 1.
UPGRADES: list[Callable[[Record], Record]] = [_without_empty_arrays]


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
