"""The free displacement of the particles that `msd` follows: those there from the start."""

from itertools import zip_longest

import numpy as np

from dkrun.models.equation import Equation
from dkrun.models.reactions import Reaction
from dkrun.numerics.buffers import Array
from dkrun.theory import exact, scope


def survivors_displacement(equation: Equation, masses: Array, time: Array) -> Array | None:
    """`exact.free_displacement` of a start at which the species have these masses.

    None where a wall or a reaction would change it, by selecting paths or by changing the motion.
    """
    if not (masses.sum() > 0 and scope.is_closed(equation)):
        return None
    free = exact.free_displacement(equation.with_masses(tuple(masses.tolist())), time)
    if free is None or _reactions_matter(equation, set(np.flatnonzero(masses).tolist())):
        return None
    return free


def free_species(equation: Equation, s: int, time: Array) -> Array | None:
    """The free displacement of species s, unless particles can change into it or out of it."""
    fates = (fate for reaction in equation.reactions for fate in _fates(reaction))
    if any(s in (old, new) for old, new in fates if new is not None):
        return None
    return survivors_displacement(equation, np.eye(len(equation.species))[s], time)


def _fates(reaction: Reaction) -> list[tuple[int, int | None]]:
    """The species of each used-up reactant, and the species that it turns into; None if it goes."""
    used = [s for s, gone in zip(reaction.reactants, reaction.consumed, strict=True) if gone]
    return list(zip_longest(used, reaction.born[: len(used)]))


def _reactions_matter(equation: Equation, present: set[int]) -> bool:
    """Whether reactions change the displacement of free particles that start as these species."""
    followed = set(present)
    fates = [(r, old, new) for r in equation.reactions for old, new in _fates(r)]
    for _ in equation.species:
        followed |= {new for _, old, new in fates if old in followed and new is not None}
    fates = [(r, old, new) for r, old, new in fates if old in followed]
    species = equation.species
    # A swimmer that changes species gets a new heading, even if it swims on in the same way.
    changes = [(species[old], species[new]) for _, old, new in fates if new is not None]
    if any(new.speed or not new.moves_like(old) for old, new in changes):
        return True
    if all(new is not None for *_, new in fates):
        return False
    # Some are lost. The rest are a fair sample if all move alike, and no fate depends on a path.
    by_path = any(len(r.reactants) > 1 or r.rate.variables - {"t"} for r, *_ in fates)
    return by_path or not all(species[s].moves_like(species[min(present)]) for s in followed)
