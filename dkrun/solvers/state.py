"""The version of a solver's stored state, and the way up from each earlier one.

To add an array or a clock slot, append a function to `UPGRADES` that gives an older state that too.
Each also gets the solver's own arrays, to see which of them it has.
"""

from collections.abc import Callable, Mapping

import numpy as np

from dkrun.errors import InputError
from dkrun.numerics.buffers import Array, Record


def _from_version_1(state: Record, _: Record) -> Record:
    """Version 1 had one species, three clock slots fewer, and empty arrays for unused noise."""
    kept = {name: array for name, array in state.items() if array.size}
    if "positions" in state:
        kept["numbers"] = np.array(state["positions"].shape[1:])
    return kept | {"clock": np.append(state["clock"], [state["clock"][0], 1.0, 0.0])}


def _from_version_2(state: Record, own: Record) -> Record:
    """Version 2's clock held two settings, and in slot 5 the pair rate or D's stiffening.

    The held noise of finite volumes was one array for all species. Nothing was measured for the
    next step, and the time of the start was not kept. Particles had no ids, so they get them now.
    """
    clock, new = state["clock"], dict(state)
    *first, stiffness, fault, _, last_output, _, last_dt = clock
    new["clock"] = np.array([*first, fault, last_output, last_dt, 0.0, -np.inf])
    for name, array in own.items():
        stem, _, species = name.rpartition("_")
        if name == "pair_rate" or stem == "stiffening":
            new[name] = np.full(array.shape, stiffness)
        elif name in ("coupling", "rate_change") or stem == "probes":
            new[name] = np.zeros(array.shape)
        elif name == "kernel_gain":
            new[name] = np.ones(array.shape)
        elif name == "next_id":
            number = state["positions"].shape[1]
            new["ids"], new[name] = np.arange(number)[None], np.array([number])
        elif stem in ("held", "held_at_walls") and stem in state:
            new[name] = state[stem].reshape(-1, *array.shape)[int(species)]
    if "density" in state:  # Particles and the spectral scheme still have one array `held`.
        return {name: new[name] for name in new if name not in ("held", "held_at_walls")}
    return new


#: Each takes a state to the next version, beginning with version 1.
UPGRADES: list[Callable[[Record, Record], Record]] = [_from_version_1, _from_version_2]


def stamped(arrays: Record) -> Record:
    return {**arrays, "version": np.array(len(UPGRADES) + 1)}


def upgraded(stored: Mapping[str, Array], own: Record) -> Record:
    """The arrays of a stored state, as this release has them in a solver with `own` arrays."""
    state = dict(stored)
    version = int(state.pop("version", 1))
    if version > len(UPGRADES) + 1:
        raise InputError(f"the solver's state has version {version}, so upgrade dkrun to go on")
    for upgrade in UPGRADES[version - 1 :]:
        state = upgrade(state, own)
    return state
