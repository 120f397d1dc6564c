"""What has crossed each face between cells since the start, and the currents that follow from it.

Within a cell, j is taken to go linearly from the value at one face to that at the opposite face.
So a plane through a cell gets what keeps the density even on both of its sides.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dkrun.config.terms import POSITION
from dkrun.formula.program import compile_formula, evaluate
from dkrun.formula.syntax import parts_in
from dkrun.formula.term import Term
from dkrun.models.cell_values import averaged_on_cells
from dkrun.models.currents import Current, Plane
from dkrun.models.equation import Equation
from dkrun.numerics.buffers import Array, Record, zeros
from dkrun.numerics.compiled import inline
from dkrun.numerics.grid import Grid
from dkrun.numerics.vectors import dot


@inline
def low_wall_column(way: Array, cell: int, cells: int) -> int:
    """The column of `crossed` for the low wall beside a cell. `way` is a row of the `layout`."""
    return int(cells + cell // way[1] * way[0] + cell % way[0])


@inline
def count_entry(
    crossed: Array, ways: Array, way: int, cell: int, cells: int, amount: float
) -> None:
    """Count what comes into a cell through the open wall that lies this way from it."""
    if way % 2:
        crossed[way // 2, low_wall_column(ways[way], cell, cells)] += amount
    else:
        crossed[way // 2, cell] -= amount


class FaceCounts:
    """Every process that moves mass between cells adds what it moves to `crossed`."""

    def __init__(
        self, equation: Equation, unit: float, currents: Sequence[Current], *, flux: bool
    ) -> None:
        """`crossed` counts 1 for the mass `unit`. Without currents or the flux, it has no rows."""
        wanted = bool(currents) or flux
        self.grid = grid = equation.grid
        self._unit, self._walls = unit, equation.walls
        wall = max((grid.size // grid.shape[axis] for axis in grid.walled_axes), default=0)
        #: The net amount that has gone forwards, with the axes (species, axis, face). Face c lies
        #: between cell c and the next along the axis. The faces of a low wall come after those.
        self.crossed = zeros(len(equation.species), grid.dimension * wanted, grid.size + wall)
        self._currents = [_CurrentOnFaces(self, current) for current in currents]
        #: What the currents whose weights change have transported.
        self._sums = zeros(len(currents))
        #: The arrays that belong to the solver's stored state.
        self.state: Record = {"crossed": self.crossed} if wanted else {}
        if any(current.changes for current in self._currents):
            self.state["transported"] = self._sums

    def add_step(self, moved: Array, time: float) -> None:
        """Add one step's crossings to the currents whose weights change, with those of a time."""
        for index, current in enumerate(self._currents):
            if current.changes:
                current.set_time(time)
                self._sums[index] += current.of(moved)

    def transported(self) -> Array:
        """Each current, integrated over time from the start."""
        pairs = zip(self._currents, self._sums, strict=True)
        return np.array([so_far if c.changes else c.of(self.crossed) for c, so_far in pairs])

    def _sides(self, row: Array, axis: int) -> tuple[Array, Array]:
        """Views of a row of faces, with the axis first: those after the cells, and the low edge.

        On a periodic axis the low edge is the face after the last cell.
        """
        grid = self.grid
        after = np.moveaxis(row[: grid.size].reshape(grid.shape), axis, 0)
        low = after[-1:] if grid.periodic[axis] else row[grid.size :][: after[0].size]
        return after, low.reshape(after[:1].shape)

    def _close(self, faces: Array, axis: int) -> Array:
        """Zero the reflecting walls among the n + 1 layers of faces along the first axis."""
        for layer, wall in zip((0, -1), self._walls[axis], strict=True):
            if wall.kind == "reflecting":
                faces[layer] = 0
        return faces

    def at_centres(self) -> Array:
        """∫j dt in each cell, with the axes (species, axis, x…)."""
        grid = self.grid
        found = np.empty((*self.crossed.shape[:2], *grid.shape))
        for s, axis in np.ndindex(*self.crossed.shape[:2]):
            after, low = self._sides(self.crossed[s, axis], axis)
            faces = self._close(np.concatenate([low, after]), axis)
            per_area = self._unit * grid.spacing[axis] / grid.cell_volume
            found[s, axis] = np.moveaxis((faces[:-1] + faces[1:]) * (per_area / 2), 0, axis)
        return found

    def weights(self, faces: Array, axis: int) -> Array:
        """Weights for a row of `crossed`, from those of the n + 1 layers of faces along an axis."""
        row = np.zeros(self.crossed.shape[2])
        after, low = self._sides(row, axis)
        after += self._close(faces, axis)[1:]
        low += faces[:1]
        return row * self._unit


class _CurrentOnFaces:
    """A current as a weighted sum over the faces."""

    def __init__(self, counts: FaceCounts, current: Current) -> None:
        self._counts, self._species = counts, current.species
        self._components = {
            axis: _OnHalfCells(f, counts.grid, axis) for axis, f in current.along.items()
        }
        self._weights: dict[int, Array] = {}
        if plane := current.across:
            self._weights[plane.axis] = counts.weights(_on_plane(plane, counts.grid), plane.axis)
        self.changes = "t" in current.variables
        self.set_time(0.0)
        if not self.changes:
            self._components.clear()

    def set_time(self, time: float) -> None:
        for axis, component in self._components.items():
            self._weights[axis] = self._counts.weights(component.on_faces(time), axis)

    def of(self, crossed: Array) -> float:
        """What the current has transported, if this much has crossed the faces."""
        rows = ((crossed[s, axis], w) for axis, w in self._weights.items() for s in self._species)
        return float(sum(dot(*pair) for pair in rows))


class _OnHalfCells:
    """One component of f, in the two halves of each cell along its axis."""

    def __init__(self, f: Term, grid: Grid, axis: int) -> None:
        shape = tuple(n * (1 + (each == axis)) for each, n in enumerate(grid.shape))
        self._halves, self._axis = replace(grid, shape=shape), axis
        parts = parts_in(f.expression, POSITION)
        self._program = compile_formula(f.expression, parts, {})
        self._parts = zeros(len(parts), self._halves.size)
        for row, part in zip(self._parts, parts, strict=True):
            row[:] = averaged_on_cells(replace(f, expression=part), self._halves).ravel()

    def on_faces(self, time: float) -> Array:
        """∫f dx over the two half cells beside each face, with the axis first."""
        values = np.empty(self._halves.size)
        evaluate(self._program, self._parts, self._parts, time, values)
        halves = np.moveaxis(values.reshape(self._halves.shape), self._axis, 0)
        faces = np.zeros((len(halves) // 2 + 1, *halves.shape[1:]))
        faces[:-1] += halves[::2]
        faces[1:] += halves[1::2]
        return np.asarray(faces * self._halves.spacing[self._axis])


def _on_plane(plane: Plane, grid: Grid) -> Array:
    """Each face's share in the plane, with the plane's axis first."""
    axis = plane.axis
    place = round(plane.distance / grid.spacing[axis], 10)
    shares = np.maximum(1 - np.abs(np.arange(grid.shape[axis] + 1) - place), 0)
    return np.asarray(np.multiply.outer(shares, np.ones(np.delete(grid.shape, axis))))
