"""One species' terms on the cells: D, the potential Φ, the drift b, and the open walls."""

from typing import NamedTuple

import numpy as np

from dkrun.formula.syntax import Call
from dkrun.models.equation import Equation
from dkrun.numerics.buffers import Array, zeros
from dkrun.numerics.compiled import kernel
from dkrun.numerics.grid import AXES
from dkrun.numerics.vectors import largest
from dkrun.solvers.sensing.cell_formula import CellFormula, cell_formula, refresh
from dkrun.solvers.sensing.grid import GridSensor


class OpenFaces(NamedTuple):
    """The cells' faces that lie in open walls. Arrays have an entry for each face."""

    cell: Array
    #: The next cell inwards.
    inner: Array
    #: The way from the cell through the face.
    way: Array
    #: The density at the wall.
    outside: Array
    #: D at the wall. It reads the wall's own densities, and the cell's smoothed ones.
    diffusivity: CellFormula
    #: The rows of those smoothed densities.
    smoothed_rows: Array
    #: Φ at the wall less Φ at the cell's centre, plus the work against the drift in between.
    rise: Array


class CellCoefficients(NamedTuple):
    """Arrays have a column for each cell."""

    diffusivity: CellFormula
    #: Φ = U + W∗ρ.
    potential: Array
    has_drift: bool
    #: With a drift b: for each way, the work against it from a cell's centre to its face.
    work: Array
    #: 1 − α, the share of ∇D that pushes mass away: 1 for Itô's convention, and 0 for Fick's.
    ito: float
    open_faces: OpenFaces


@kernel
def sense_open_faces(terms: CellCoefficients, time: float) -> None:
    """Set D and the rise at the open faces. Φ is extrapolated from the two cells inside."""
    walls = terms.open_faces
    for row in walls.smoothed_rows:
        for face, cell in enumerate(walls.cell):
            walls.diffusivity.sensed[row, face] = terms.diffusivity.sensed[row, cell]
    refresh(walls.diffusivity, time)
    for face, cell in enumerate(walls.cell):
        walls.rise[face] = (terms.potential[cell] - terms.potential[walls.inner[face]]) / 2
        if terms.has_drift:
            walls.rise[face] += terms.work[walls.way[face], cell]


class TermsOnCells:
    """Owns a species' `coefficients`, and keeps Φ and the work up to date. Kernels refresh D."""

    def __init__(self, equation: Equation, index: int, sensor: GridSensor) -> None:
        grid, species = equation.grid, equation.species[index]
        U = species.external_potential
        self._pair = sensor[species.pair_field()] if any(species.pair_potentials) else None
        self._external = sensor.formula(U.expression) if U else None
        potential = self._external.values if self._external else self._pair
        if potential is None or (self._external and self._pair is not None):
            potential = zeros(grid.size)
        #: For each way along which there is a drift: its work, and the distance to the face.
        self._half_cells, work = [], zeros(2 * grid.dimension if species.drift else 0, grid.size)
        for axis, b in species.drift.items():
            for way, sign in (2 * axis, 1), (2 * axis + 1, -1):
                half, midway = sign * grid.spacing[axis] / 2, grid.coordinates()
                midway[AXES[axis]] = midway[AXES[axis]] + half / 2
                formula = sensor.formula(Call("mul", (-half, b.expression)), midway)
                self._half_cells.append((formula._replace(values=work[way]), half))
        self._changes = any(
            term.variables - set(AXES) for term in (U, *species.drift.values()) if term
        )
        self.coefficients = CellCoefficients(
            sensor.formula(species.diffusivity.expression),
            potential,
            bool(species.drift),
            work,
            1 - species.convention,
            _open_faces(equation, index, sensor),
        )
        self._evaluate(species.time)

    def update(self, time: float) -> None:
        if self._changes:
            self._evaluate(time)
        if self._external and self._pair is not None:
            np.add(self._pair, self._external.values, out=self.coefficients.potential)

    def _evaluate(self, time: float) -> None:
        if self._external:
            refresh(self._external, time)
        for formula, _ in self._half_cells:
            refresh(formula, time)
        #: About the largest b².
        self.flow = sum((largest(f.values) / half) ** 2 / 2 for f, half in self._half_cells) + 0.0


def _open_faces(equation: Equation, index: int, sensor: GridSensor) -> OpenFaces:
    grid, table = equation.grid, sensor.table
    numbers = np.arange(grid.size).reshape(grid.shape)
    faces, walls = [np.zeros((3, 0), np.int64)], [np.zeros((len(equation.species), 0))]
    for axis, (low, high) in enumerate(equation.walls):
        for way, wall, layers in (2 * axis, high, (-1, -2)), (2 * axis + 1, low, (0, 1)):
            if wall.is_open:
                cell, inner = (np.ravel(numbers.take(layer, axis)) for layer in layers)
                faces.append(np.array([cell, inner, np.full(cell.size, way)]))
                walls.append(np.outer(wall.densities, np.ones(cell.size)))
    (cell, inner, way), outside = np.concatenate(faces, axis=1), np.concatenate(walls, axis=1)
    sensed = zeros(len(table), cell.size)
    for row, quantity in table.local.items():
        sensed[row] = outside[list(quantity.sources)].sum(axis=0)
    points = {
        AXES[axis]: np.select([way == 2 * axis, way == 2 * axis + 1], [edges[-1], edges[0]], x[i])
        for axis, (edges, x, i) in enumerate(
            zip(grid.edges(), grid.centres(), np.unravel_index(cell, grid.shape), strict=True)
        )
    }
    D = cell_formula(equation.species[index].diffusivity.expression, points, sensed, table)
    smoothed = np.array(list(table.smoothed), np.int64)
    return OpenFaces(cell, inner, way, sensed[index], D, smoothed, zeros(cell.size))
