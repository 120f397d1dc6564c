"""What one species meets on the cells: D, the potential Φ, the drift b, and the open walls."""

from typing import NamedTuple

import numpy as np

from dkrun.formula.syntax import Call
from dkrun.models.equation import Equation
from dkrun.numerics.buffers import Array, zeros
from dkrun.numerics.compiled import kernel
from dkrun.numerics.grid import AXES
from dkrun.numerics.stencil import layout
from dkrun.numerics.vectors import largest
from dkrun.solvers.fields.cell_formula import CellFormula, cell_formula, refresh
from dkrun.solvers.fields.densities import Densities


class Openings(NamedTuple):
    """The cells' faces that lie in open walls."""

    cell: Array
    #: The next cell inwards, and the way out.
    inner: Array
    way: Array
    #: The density at the wall.
    outside: Array
    #: D at the wall. It senses the wall's own ρ, and the rows of ρ_G from the cell.
    diffusivity: CellFormula
    smoothed_rows: Array
    #: Φ at the wall less Φ at the cell's centre, with the work against the drift.
    rise: Array


class Terrain(NamedTuple):
    diffusivity: CellFormula
    #: Empty where there is no drift of any kind, and no open wall.
    potential: Array
    #: For each way, the work against b from a cell's centre to its face; no rows without b.
    work: Array
    #: One number: the largest b².
    flow: Array
    #: 1 − α, the share of ∇D that pushes mass away.
    ito: float
    openings: Openings


@kernel
def sense_openings(terrain: Terrain, time: float) -> None:
    walls = terrain.openings
    for row in walls.smoothed_rows:
        for face, cell in enumerate(walls.cell):
            walls.diffusivity.densities[row, face] = terrain.diffusivity.densities[row, cell]
    refresh(walls.diffusivity, time)
    for face, cell in enumerate(walls.cell):
        walls.rise[face] = (terrain.potential[cell] - terrain.potential[walls.inner[face]]) / 2
        if len(terrain.work):
            walls.rise[face] += terrain.work[walls.way[face], cell]


class Survey:
    """Keeps a species' potential and work up to date. D is left to the kernels that use it."""

    def __init__(self, equation: Equation, index: int, densities: Densities) -> None:
        grid, species = equation.grid, equation.species[index]
        U, self._pair = species.external_potential, densities.pair_potentials.get(index)
        self._external = densities.formula(U.expression) if U else None
        potential = self._external.values if self._external else self._pair
        if potential is None or (self._external and self._pair is not None):
            potential = zeros(grid.size * (species.has_drift or equation.has_open_walls))
        self._halves, work = [], zeros(2 * grid.dimension * bool(species.drift), grid.size)
        for axis, b in species.drift.items():
            for way, half in (
                (2 * axis, grid.spacing[axis] / 2),
                (2 * axis + 1, -grid.spacing[axis] / 2),
            ):
                midway = grid.coordinates()
                midway[AXES[axis]] = midway[AXES[axis]] + half / 2
                formula = densities.formula(Call("mul", (-half, b.expression)), midway)
                self._halves.append((formula._replace(values=work[way]), half))
        self._changes = any("t" in term.variables for term in (U, *species.drift.values()) if term)
        self.terrain = Terrain(
            densities.formula(species.diffusivity.expression),
            potential,
            work,
            zeros(1),
            1 - species.convention,
            _openings(equation, index, densities),
        )
        self._evaluate(species.time)

    def update(self, time: float) -> None:
        if self._changes:
            self._evaluate(time)
        if self._external and self._pair is not None:
            np.add(self._pair, self._external.values, out=self.terrain.potential)

    def _evaluate(self, time: float) -> None:
        if self._external:
            refresh(self._external, time)
        for formula, _ in self._halves:
            refresh(formula, time)
        self.terrain.flow[0] = sum((largest(f.values) / half) ** 2 for f, half in self._halves) / 2


def closed_ways(equation: Equation) -> Array:
    """The layout of the ways, as if an open wall were none."""
    ways = layout(equation.grid)
    ways[[wall.is_open for low, high in equation.walls for wall in (high, low)], 3] = -1
    return ways


def _openings(equation: Equation, index: int, densities: Densities) -> Openings:
    grid, count = equation.grid, len(equation.species)
    numbers = np.arange(grid.size).reshape(grid.shape)
    faces, outside = [np.zeros((3, 0), np.int64)], [np.zeros((count, 0))]
    for axis, (low, high) in enumerate(equation.walls):
        for way, wall, layers in (2 * axis, high, (-1, -2)), (2 * axis + 1, low, (0, 1)):
            if wall.is_open:
                cell, inner = (np.ravel(numbers.take(layer, axis)) for layer in layers)
                faces.append(np.array([cell, inner, np.full(cell.size, way)]))
                outside.append(np.outer(wall.densities, np.ones(cell.size)))
    cell, inner, way = np.concatenate(faces, axis=1)
    sensed = zeros(len(densities.all), cell.size)
    sensed[-1] = np.concatenate(outside, axis=1).sum(axis=0)
    sensed[:count] = np.concatenate(outside, axis=1)
    points = {
        AXES[axis]: np.select([way == 2 * axis, way == 2 * axis + 1], [edges[-1], edges[0]], x[i])
        for axis, (edges, x, i) in enumerate(
            zip(grid.edges(), grid.centres(), np.unravel_index(cell, grid.shape), strict=True)
        )
    }
    D = cell_formula(equation.species[index].diffusivity.expression, points, sensed, densities.rows)
    smoothed = {
        densities.rows[name] for name, each in equation.densities_used.items() if each.smoothed
    }
    return Openings(
        cell, inner, way, sensed[index], D, np.array(sorted(smoothed), np.int64), zeros(cell.size)
    )
