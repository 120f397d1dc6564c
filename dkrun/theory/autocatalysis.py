"""Which species the reactions let multiply, as an invasion needs."""

import itertools

import numpy as np

from dkrun.models.equation import Equation
from dkrun.numerics.buffers import Array


def _net_reactions(equation: Equation) -> tuple[Array, Array]:
    """Each species' change by each reaction, and whether the species sets that reaction off.

    Reactions with the same reactants and constant rates happen in a fixed ratio, so they count as
    one. A species also sets off a reaction whose rate reads its density. Every species is taken to
    set off a uniform source, as a front may run where the source's product is not removed.
    """
    species = range(len(equation.species))
    changes, sets_off = np.zeros((2, len(species), len(equation.reactions)))
    columns: dict[tuple[int, ...], int] = {}
    for index, reaction in enumerate(equation.reactions):
        variables, column, weight = reaction.rate.variables, index, 1.0
        if not variables:
            column = columns.setdefault(tuple(sorted(reaction.reactants)), index)
            weight = float(reaction.rate())
        changes[:, column] += [weight * reaction.change(s) for s in species]
        read = variables & equation.densities.keys()
        causes = [*reaction.reactants, *(s for n in read for s in equation.densities[n].sources)]
        if causes or "x" not in variables:
            sets_off[causes or list(species), column] += weight
    total_rates = np.where(sets_off.any(axis=0), sets_off.max(axis=0), 1)
    return np.round(changes / total_rates, 8), sets_off > 0


def multiplying_species(equation: Equation) -> set[int]:
    """The species that the reactions may let grow in number wherever they arrive.

    A group of species multiplies if some mix of the reactions that it sets off adds to every
    member: A by `A -> 2 A`, or E and I by `S + I -> E + I` and `E -> I`. Binding and unbinding
    never do. Only the smallest groups count, which leaves out what they merely produce.
    """
    from scipy.optimize import linprog

    species, (changes, sets_off) = range(len(equation.species)), _net_reactions(equation)
    found: list[set[int]] = []
    for size in range(1, len(species) + 1):
        for group in map(list, itertools.combinations(species, size)):
            gains = changes[group][:, sets_off[group].any(axis=0)]
            if any(each <= set(group) for each in found) or not (gains > 0).any(axis=1).all():
                continue
            if linprog(np.zeros(gains.shape[1]), -gains, -np.ones(size)).success:
                found.append(set(group))
    return set().union(*found)
