"""Which species the reactions let multiply, as an invasion needs."""

import itertools
from typing import NamedTuple

import numpy as np

from dkrun.formula.term import Term
from dkrun.models.equation import Equation
from dkrun.numerics.buffers import Array

#: A rate that reads densities is tried at these shares of the highest density.
_LEVELS = np.array([0, 0.1, 0.5, 1])


class Conditions(NamedTuple):
    """Where and when the reactions are judged."""

    x: float
    times: Array
    #: How long the run lasts, and the highest density that it has at those times.
    duration: float
    density: float


def _highest_rate(rate: Term, conditions: Conditions) -> float:
    given = {"x": np.array([conditions.x]), "t": conditions.times}
    tried = [given.get(name, conditions.density * _LEVELS) for name in rate.variables]
    return float(
        np.fmax.reduce(
            rate(**dict(zip(rate.variables, np.ix_(*tried), strict=True))), None, initial=0
        )
    )


def _net_reactions(equation: Equation, conditions: Conditions) -> tuple[Array, Array]:
    """Each species' change by each reaction, and whether the species sets that reaction off.

    Reactions with the same reactants happen in a fixed ratio if their rates read neither t nor a
    density, so they count as one. A species also sets off a reaction whose rate reads its density.
    A reaction is left out if it is too slow to add one particle for each particle during the run.

    A uniform source `0 -> A` has no reactant, yet it can drive a front: if B removes A, then A
    builds up wherever B has given way. So it counts as set off by every species.
    """
    species = range(len(equation.species))
    changes, sets_off = np.zeros((2, len(species), len(equation.reactions)))
    columns: dict[tuple[int, ...], int] = {}
    for index, reaction in enumerate(equation.reactions):
        variables, column = reaction.rate.variables, index
        read = variables & equation.densities.keys()
        causes = [*reaction.reactants, *(s for n in read for s in equation.densities[n].sources)]
        if not causes and "x" in variables:
            continue  # A local source only feeds diffusion.
        if variables <= {"x"}:
            column = columns.setdefault(tuple(sorted(reaction.reactants)), index)
        per_particle = conditions.density ** (len(reaction.reactants) - 1)
        events = _highest_rate(reaction.rate, conditions) * per_particle * conditions.duration
        changes[:, column] += [min(events, 1e100) * reaction.change(s) for s in species]
        sets_off[causes or list(species), column] += min(events, 1e100)
    total_events = np.where(sets_off.any(axis=0), sets_off.max(axis=0), 1)
    return np.round(changes / total_events, 8), (sets_off > 0) & (changes.max(axis=0) >= 1)


def multiplying_species(equation: Equation, conditions: Conditions) -> set[int]:
    """The species that the reactions may let grow in number under some conditions.

    A group of species multiplies if some mix of the reactions that it sets off adds to every
    member: A by `A -> 2 A`, or E and I by `S + I -> E + I` and `E -> I`. Binding and unbinding
    never do. Only the smallest groups count, which leaves out what they merely produce.
    """
    from scipy.optimize import linprog

    species, (changes, sets_off) = (
        range(len(equation.species)),
        _net_reactions(equation, conditions),
    )
    found: list[set[int]] = []
    for size in range(1, len(species) + 1):
        for group in map(list, itertools.combinations(species, size)):
            gains = changes[group][:, sets_off[group].any(axis=0)]
            if any(each <= set(group) for each in found) or not (gains > 0).any(axis=1).all():
                continue
            if linprog(np.zeros(gains.shape[1]), -gains, -np.ones(size)).success:
                found.append(set(group))
    return set().union(*found)
