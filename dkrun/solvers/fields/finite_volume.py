"""Finite volumes, with the noise on the faces between cells.

In a step, the density that crosses a face is

    J = a − b + √((a + b)⁺/(N·V))·ξ

where a and b are what hops across it forwards and backwards, and V is a cell's volume. Half of a
step's noise is held back until the next step (Leimkuhler-Matthews). That removes Euler's excess
variance at any stable dt, and stays Itô because the amplitude is fixed before ξ is drawn.

The published scheme has the noise on cells, under a centred difference, and holds none back.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy import float32

from dkrun.models.equation import Equation
from dkrun.numerics.buffers import BLOCK, Array, zeros
from dkrun.numerics.compiled import kernel
from dkrun.numerics.random import gaussians, one_gaussian, philox
from dkrun.numerics.stencil import close_walls, stretch
from dkrun.numerics.streams import DIFFUSION, OPENINGS
from dkrun.numerics.vectors import largest
from dkrun.solvers import clock
from dkrun.solvers.abilities import (
    ALL_WALLS,
    CLOSED_WALLS,
    GENERAL_TERMS,
    LOCAL_TERMS,
    Abilities,
    field_clashes,
)
from dkrun.solvers.base import RUNAWAY, Settings
from dkrun.solvers.fields.hopping import HoppingSolver
from dkrun.solvers.fields.rates import Cells, begin_step
from dkrun.starts.sampling import Part

#: Where the noise is drawn.
NO_NOISE, ON_FACES, ON_CELLS = range(3)


class Faces(NamedTuple):
    """Row `axis` holds, for each cell, the face between it and the next cell along that axis."""

    #: The rates times ρ.
    outflow: Array
    flux: Array
    noise: int
    #: With noise on faces, half of the last step's, in units of `mean`.
    held: Array
    #: The same at each opening, as a density.
    held_at_walls: Array
    #: With noise on cells, half of each one's flux.
    centred: Array
    #: 1/(N·V), and the mean density.
    particle: float
    mean: float


@kernel
def _outflows(cells: Cells, faces: Faces, key: int, dt: float, part: int, lo: int, hi: int) -> None:
    rho = cells.rho[lo:hi]
    for way in range(len(cells.rates)):
        rates, outflow = cells.rates[way][lo:], faces.outflow[way][lo:]
        for i in range(rho.size):
            outflow[i] = rates[i] * rho[i]
    xi = cells.scratch[part, 1].view(np.float32)
    for axis in range(len(faces.centred)):
        variance = dt * cells.inverse_h2[axis] * faces.particle / 2
        for start in range(lo, hi, BLOCK):
            n = min(BLOCK, hi - start)
            gaussians(xi, key, int(cells.clock[clock.STEP]), DIFFUSION + axis, start, n)
            D, rho, half = (
                cells.terrain.diffusivity.values[start:],
                cells.rho[start:],
                faces.centred[axis][start:],
            )
            for i in range(n):
                half[i] = np.sqrt(variance * D[i] * max(rho[i], 0.0)) * xi[i]


@kernel
def _fluxes(cells: Cells, faces: Faces, key: int, dt: float, part: int, lo: int, hi: int) -> None:
    xi, noise = cells.scratch[part, 1].view(float32), cells.scratch[part, 2].view(float32)
    last_way, mean = len(faces.outflow) - 1, faces.mean
    for start in range(lo, hi, BLOCK):
        n = min(BLOCK, hi - start)
        for axis in range(len(faces.flux)):
            scale, way = dt * cells.inverse_h2[axis], cells.ways[2 * axis]
            forward, backward = min(2 * axis, last_way), min(2 * axis + 1, last_way)
            cell, variance = start, scale * faces.particle / (2 * mean) ** 2
            while cell < start + n:
                end, offset = stretch(way, cell, start + n)
                a, b = faces.outflow[forward][cell:end], faces.outflow[backward][cell + offset :]
                flux, square = faces.flux[axis][cell:], noise[cell - start :]
                for i in range(a.size):
                    flux[i], square[i] = scale * (a[i] - b[i]), variance * (a[i] + b[i])
                if faces.noise == ON_CELLS:
                    a, b = faces.centred[axis][cell:end], faces.centred[axis][cell + offset :]
                    for i in range(a.size):
                        flux[i] += a[i] + b[i]
                cell = end
            flux = faces.flux[axis][start : start + n]
            if faces.noise == ON_FACES:
                stream, held = cells.stream + DIFFUSION + axis, faces.held[axis][start:]
                gaussians(xi, key, int(cells.clock[clock.STEP]), stream, start, n)
                for i in range(n):  # Apart, single precision fills the vectors.
                    half = np.sqrt(noise[i] if noise[i] > float32(1e-37) else float32(0)) * xi[i]
                    noise[i], held[i] = half + held[i], half
                for i in range(n):
                    flux[i] += mean * noise[i]
            if not cells.periodic:
                close_walls(flux, start, way)


@kernel
def _balance(cells: Cells, faces: Faces, part: int, lo: int, hi: int) -> None:
    for start in range(lo, hi, BLOCK):
        stop = min(start + BLOCK, hi)
        for axis in range(len(faces.flux)):
            cell, flux = start, faces.flux[axis]
            while cell < stop:
                end, offset = stretch(cells.ways[2 * axis + 1], cell, stop)
                rho, entering, leaving = cells.rho[cell:end], flux[cell + offset :], flux[cell:]
                for i in range(rho.size):
                    rho[i] += (entering[i] if offset else 0.0) - leaving[i]
                cell = end


@kernel
def _exchange(cells: Cells, faces: Faces, key: int, dt: float) -> None:
    """What crosses the open walls."""
    walls, step = cells.terrain.openings, int(cells.clock[clock.STEP])
    for face, cell in enumerate(walls.cell):
        scale = dt * cells.inverse_h2[walls.way[face] // 2]
        a, b = scale * faces.outflow[walls.way[face], cell], scale * cells.inflow[face]
        cells.rho[cell] += b - a
        if faces.noise:
            first, second = philox(key, step, cells.stream + OPENINGS, face)
            half = np.sqrt(max(a + b, 0.0) * faces.particle) * one_gaussian(first, second) / 2
            cells.rho[cell] += half + faces.held_at_walls[face]
            faces.held_at_walls[face] = half


@kernel
def _march(cells: Cells, faces: Faces, key: int, until: float, last: int, local: bool) -> None:
    whole: Any = np.intp(0)  # A literal 0 would compile a second copy of each kernel.
    while True:
        dt = begin_step(cells, until, last, local)
        if not dt:
            return
        _outflows(cells, faces, key, dt, whole, whole, cells.rho.size)
        _fluxes(cells, faces, key, dt, whole, whole, cells.rho.size)
        _balance(cells, faces, whole, whole, cells.rho.size)
        _exchange(cells, faces, key, dt)
        clock.tick(cells.clock, until, dt)


class FiniteVolume(HoppingSolver):
    """Second order in space; the step follows the largest diffusivity."""

    abilities = Abilities(
        "finite_volume",
        # Without noise, this is the lattice's own limit at infinite N.
        {"dk": ("auto", "finite_volume"), "deterministic": ("auto", "finite_volume", "lattice")},
        GENERAL_TERMS,
        ALL_WALLS,
        clashes=field_clashes,
    )
    _noise = ON_FACES
    _march = staticmethod(_march)

    @classmethod
    def suits(cls, equation: Equation, settings: Settings) -> bool:
        """Gaussian noise gets fronts and extinction wrong, so reactions go to the lattice."""
        return not (equation.reactions and settings.N)

    def __init__(self, equation: Equation, settings: Settings) -> None:
        super().__init__(equation, settings)
        grid, noise = self.grid, self._noise if settings.N else NO_NOISE
        d, count = grid.dimension, len(self.cells)
        held = zeros(count * d * (noise == ON_FACES), grid.size, dtype=np.float32)
        held_at_walls = zeros(count, self.cells[0].inflow.size * bool(noise))
        # The species move in turn, so they share their temporaries.
        outflow, flux = zeros(2 * d, grid.size), zeros(d, grid.size)
        self._movers = [
            Faces(
                outflow=outflow[: len(cells.rates)],
                flux=flux,
                noise=noise,
                held=held[index * d : (index + 1) * d],
                held_at_walls=held_at_walls[index],
                centred=zeros(d * (noise == ON_CELLS), grid.size),
                particle=1 / (settings.N * grid.cell_volume) if settings.N else 0.0,
                mean=1 / grid.volume,
            )
            for index, cells in enumerate(self.cells)
        ]
        arrays = {"held": held, "held_at_walls": held_at_walls}
        self._state |= {name: array for name, array in arrays.items() if array.size}

    def _safety(self) -> float:
        return 0.9

    def _load(self, parts: Sequence[Part], initial: Mapping[str, Array]) -> None:
        self._fields.species[:] = [part.density.ravel() for part in parts]
        drawn = bool(self.settings.N and initial.get("sampling") == "independent")
        self._load_headings(initial, drawn=drawn)

    def _step(self, until: float, last: int) -> None:
        super()._step(until, last)
        if self.time == until:
            rho, volume = self._state["density"], self.grid.cell_volume
            mass = 1.0 if self.equation.conserves_mass else max(rho.sum() * volume, 1.0)
            if not largest(rho) * volume < RUNAWAY * mass:
                self.clock[clock.FAULT] = clock.NOT_FINITE

    def _move(self, cells: Cells, mover: Faces, dt: float) -> None:
        self.threads.each(_outflows, cells, mover, self.key, dt)
        self.threads.each(_fluxes, cells, mover, self.key, dt)
        self.threads.each(_balance, cells, mover)
        if cells.inflow.size:
            self._call(_exchange, cells, mover, self.key, dt)


class PublishedDifferences(FiniteVolume):
    """The paper's method for its local models."""

    abilities = Abilities(
        "published, finite_volume",
        dict.fromkeys(("dk", "deterministic"), ("published",)),
        LOCAL_TERMS,
        CLOSED_WALLS,
    )
    takes_shot_noise = False
    _noise = ON_CELLS

    def _safety(self) -> float:
        return 0.2  # Plain Euler noise needs far shorter steps.
