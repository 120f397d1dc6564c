"""Whether a field's cells are small enough for reaction rates that depend on position.

A field takes a rate's mean over each cell, as if the reactants were well mixed there. Where the
rate varies by δk, they are depleted or enriched within the cell unless the cell's Damköhler number
δk·h²/D is small.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from dkrun.formula.syntax import Call, Expression, substituted
from dkrun.formula.term import values_of
from dkrun.models.cell_values import cell_means
from dkrun.models.equation import Equation
from dkrun.models.quadrature import means_and_peaks
from dkrun.models.reactions import Reaction
from dkrun.models.species import Species
from dkrun.numerics.grid import AXES
from dkrun.solvers.sensing.cell_means import products_of, sample_points, shapes_of

#: Up to this `_depletion`, a sink's slowest decay rate is within about 2% of a fine grid's.
_MOST_DEPLETION = 0.015
#: The share of a rate that its sampling may misplace.
_MOST_MISSED = 0.02
#: No grid with more cells is tried for the advice.
_MOST_CELLS = 2**21


def check_rates(equation: Equation, times: list[float]) -> Iterator[str]:
    """Rates that change are looked at for each of these times, and others for the first."""
    grid = equation.grid
    for reaction in equation.reactions:
        if reaction.rate.variables.isdisjoint(AXES):
            continue
        moments = times if "t" in reaction.rate.variables else times[:1]
        changed = [equation.species[s] for s in set(reaction.reactants) if reaction.change(s)]
        if not reaction.reactants and equation.has_open_walls:
            yield from _source_by_a_wall(equation, reaction, moments)
        finer, cases = grid, [species.at(t) for species in changed for t in moments]
        while any(_depletion(reaction, replace(s, grid=finer)) > _MOST_DEPLETION for s in cases):
            finer = replace(finer, shape=tuple(2 * n for n in finer.shape))
            if finer.size > _MOST_CELLS:
                break
        if finer is not grid:
            yield (
                f"{reaction.rate} changes so much over a cell that diffusion cannot keep the "
                "reactants mixed there, so the reaction may run too fast or too slowly. "
                f"Raise grid.shape to {list(finer.shape)} or more"
            )


def _source_by_a_wall(equation: Equation, source: Reaction, times: list[float]) -> Iterator[str]:
    """What a source leaves in the box goes as its distance from the open walls.

    A field has it at the centres of its cells.
    """
    grid, true, felt = equation.grid, 0.0, 0.0
    distance: Expression = 1.0
    for x, edges, walls in zip(AXES, grid.edges(), equation.walls, strict=False):
        for edge in (float(edges[end]) for end in (0, -1) if walls[end].is_open):
            distance = Call("mul", (distance, Call("abs", (Call("sub", (x, edge)),))))
    for time in times:
        rate = substituted(source.rate.expression, _held(equation, time))
        (means, weighted), _ = means_and_peaks((rate, Call("mul", (rate, distance))), grid)
        true += np.nansum(weighted)
        felt += np.nansum(means * values_of(distance, grid.coordinates()).ravel())
    if abs(felt - true) > 2 * _MOST_MISSED * true > 0:
        yield (
            f"the cells take {source.rate} at their centres, which misstates its distance from the "
            f"open walls. The mass that it leaves in the box is off by {abs(felt / true - 1):.0%}. "
            "Raise grid.shape"
        )


def _held(equation: Equation, time: float) -> dict[str, float]:
    return {name: float(value) for name, value in equation.uniform.items()} | {"t": time}


def check_sampling(equation: Equation, reaction: Reaction, times: list[float]) -> Iterator[str]:
    """Whether a rate has features that the points in its cells miss.

    Its factors of position are compared with a second estimate. A rate that ties position to time
    or to a density has no such factors, and is averaged on few points.
    """
    grid, expression = equation.grid, reaction.rate.expression
    if (products := products_of(expression, grid)) is not None:
        shapes = shapes_of(products)
        first, second = means_and_peaks(shapes, grid)[0], means_and_peaks(shapes, grid, 0.57)[0]
        apart, size = (np.nansum(np.abs(each), axis=1) for each in (first - second, first))
        if np.any(apart > _MOST_MISSED * size):
            yield (
                f"{reaction.rate} has a line, a sheet or a spot so thin that its mean over the "
                "cells is uncertain by over 2%. Widen that feature, and lower its height to match"
            )
        return
    points, missed, total = sample_points(expression, grid), 0.0, 0.0
    for time in times if "t" in reaction.rate.variables else times[:1]:
        held = _held(equation, time)
        (means,), _ = means_and_peaks((substituted(expression, held),), grid)
        missed += np.nansum(np.abs(values_of(expression, {**points, **held}).mean(axis=1) - means))
        total += np.nansum(np.abs(means))
    if missed > _MOST_MISSED * total:
        yield (
            f"{reaction.rate} has features finer than the points on which it is averaged over the "
            f"cells, which misplace {missed / total:.0%} of it. Raise grid.shape, or write it as a "
            "formula of position times one of time and densities"
        )


def _depletion(reaction: Reaction, species: Species) -> float:
    """An estimate of the relative error in the reaction's total rate, for one of its reactants.

    Each cell's rate is off by δk²·τ, where τ = 1/(2D/h² + max k) is the time for which a particle
    stays there. The sum is set against that of k, or of the gaps in k if these are narrower.
    """
    grid, partners = species.grid, len(reaction.reactants) - 1
    density = species.uniform["rho"] or 1 / grid.volume
    fine = np.abs(species.refined().on_grid(reaction.rate)) * density**partners
    fine = np.nan_to_num(fine, posinf=0)
    k, D = cell_means(fine, grid), species.on_grid(species.diffusivity)
    if not k.any():
        return 0.0
    parts = len(fine) // len(k)
    spread = cell_means(np.abs(fine - np.kron(k, np.ones([parts] * k.ndim))), grid)
    # An edge on a cell's face also bends the density within the cell, if anything diffuses.
    for axis, periodic in enumerate(grid.periodic):
        padded = k.take(range(-1, k.shape[axis] + 1), axis, mode="wrap" if periodic else "clip")
        spread = np.maximum(spread, (D > 0) * np.abs(np.diff(padded, 2, axis)) / 2)
    stay = 1 / (2 * D / max(grid.spacing) ** 2 + k.max())
    return float((spread**2 * stay).sum() / min(k.sum(), (k.max() + k.min() - k).sum() or np.inf))
