"""Finite volumes, with the noise on the faces between cells.

In a step, the density that crosses a face is

    J = a − b + √((a + b)⁺/(N·V))·ξ

where a and b are what hops across it forwards and backwards, and V is a cell's volume. Half of a
step's noise is held back until the next step (Leimkuhler-Matthews). That removes Euler's excess
variance at any stable dt, and stays Itô because the amplitude is fixed before ξ is drawn.

The published scheme has the noise on cells, under a centred difference, and holds none back.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy import float32

from dkrun.numerics.buffers import BLOCK, Array, zeros
from dkrun.numerics.compiled import kernel
from dkrun.numerics.random import gaussians, one_gaussian, philox
from dkrun.numerics.stencil import close_walls, stretch
from dkrun.numerics.streams import DIFFUSION, OPENINGS
from dkrun.numerics.vectors import add_to
from dkrun.solvers.discretisation.cell_store import CellStore
from dkrun.solvers.discretisation.face_counts import count_entry
from dkrun.solvers.discretisation.face_rates import FaceRates
from dkrun.solvers.processes.motion.cells import CellMotion, RateInputs, SpeciesCells, begin_step
from dkrun.solvers.stepping import clock

#: Where the noise is drawn.
NO_NOISE, ON_FACES, ON_CELLS = range(3)


class Fluxes(NamedTuple):
    """Row `axis` holds, for each cell, the face between it and the next cell along that axis."""

    #: The rates times ρ, with the rates' rows.
    outflow: Array
    flux: Array
    #: One of NO_NOISE, ON_FACES and ON_CELLS.
    noise: int
    #: With noise on faces, half of the last step's, in units of `mean`.
    held: Array
    #: For each open face, half of the last step's noise, as a density.
    held_at_walls: Array
    #: With noise on cells, half of each one's flux.
    centred: Array
    diffusivity: Array
    #: 1/(N·V), and the density 1/volume, which is the unit of the single-precision noise.
    particle: float
    mean: float


@kernel
def _outflows(
    cells: SpeciesCells, fluxes: Fluxes, key: int, dt: float, part: int, lo: int, hi: int
) -> None:
    """Set `outflow`, and with noise on cells `centred` = ½·√(2Dρ⁺·dt/(N·V))·ξ/h."""
    rho = cells.rho[lo:hi]
    for way in range(len(cells.rates)):
        rates, outflow = cells.rates[way][lo:], fluxes.outflow[way][lo:]
        for i in range(rho.size):
            outflow[i] = rates[i] * rho[i]
    if fluxes.noise != ON_CELLS:
        return
    xi = cells.scratch[part, 1].view(np.float32)
    for axis in range(len(fluxes.centred)):
        variance = dt * cells.inverse_h2[axis] * fluxes.particle / 2
        for start in range(lo, hi, BLOCK):
            n = min(BLOCK, hi - start)
            gaussians(xi, key, int(cells.clock[clock.STEP]), DIFFUSION + axis, start, n)
            D, rho, half = (
                fluxes.diffusivity[start:],
                cells.rho[start:],
                fluxes.centred[axis][start:],
            )
            for i in range(n):
                half[i] = np.sqrt(variance * D[i] * max(rho[i], 0.0)) * xi[i]


@kernel
def _fluxes(
    cells: SpeciesCells, fluxes: Fluxes, key: int, dt: float, part: int, lo: int, hi: int
) -> None:
    """Set `flux` to J, and hold half of the new noise back."""
    xi, noise = cells.scratch[part, 1].view(float32), cells.scratch[part, 2].view(float32)
    last_way, mean = len(fluxes.outflow) - 1, fluxes.mean
    for start in range(lo, hi, BLOCK):
        n = min(BLOCK, hi - start)
        for axis in range(len(fluxes.flux)):
            scale, way = dt * cells.inverse_h2[axis], cells.ways[2 * axis]
            forward, backward = min(2 * axis, last_way), min(2 * axis + 1, last_way)
            cell, variance = start, scale * fluxes.particle / (2 * mean) ** 2
            while cell < start + n:
                end, offset = stretch(way, cell, start + n)
                a, b = fluxes.outflow[forward][cell:end], fluxes.outflow[backward][cell + offset :]
                flux, square = fluxes.flux[axis][cell:], noise[cell - start :]
                for i in range(a.size):
                    flux[i], square[i] = scale * (a[i] - b[i]), variance * (a[i] + b[i])
                if fluxes.noise == ON_CELLS:
                    a, b = fluxes.centred[axis][cell:end], fluxes.centred[axis][cell + offset :]
                    for i in range(a.size):
                        flux[i] += a[i] + b[i]
                cell = end
            flux = fluxes.flux[axis][start : start + n]
            if fluxes.noise == ON_FACES:
                stream, held = cells.stream + DIFFUSION + axis, fluxes.held[axis][start:]
                gaussians(xi, key, int(cells.clock[clock.STEP]), stream, start, n)
                for i in range(n):  # Apart, single precision fills the vectors.
                    half = np.sqrt(noise[i] if noise[i] > float32(1e-37) else float32(0)) * xi[i]
                    noise[i], held[i] = half + held[i], half
                for i in range(n):
                    flux[i] += mean * noise[i]
            close_walls(flux, start, way)
            if len(cells.crossed):
                add_to(cells.crossed[axis][start:], 1.0, flux)


@kernel
def _balance(cells: SpeciesCells, fluxes: Fluxes, part: int, lo: int, hi: int) -> None:
    """Along each axis, ρ gains the flux through one face and loses that through the other."""
    for start in range(lo, hi, BLOCK):
        stop = min(start + BLOCK, hi)
        for axis in range(len(fluxes.flux)):
            cell, flux = start, fluxes.flux[axis]
            while cell < stop:
                end, offset = stretch(cells.ways[2 * axis + 1], cell, stop)
                rho, entering, leaving = cells.rho[cell:end], flux[cell + offset :], flux[cell:]
                for i in range(rho.size):
                    rho[i] += (entering[i] if offset else 0.0) - leaving[i]
                cell = end


@kernel
def _exchange(cells: SpeciesCells, faces: FaceRates, fluxes: Fluxes, key: int, dt: float) -> None:
    """Move what crosses the open walls, by the same formula as J."""
    walls, step = faces.terms.open_faces, int(cells.clock[clock.STEP])
    for face, cell in enumerate(walls.cell):
        scale = dt * cells.inverse_h2[walls.way[face] // 2]
        a, b = scale * fluxes.outflow[walls.way[face], cell], scale * faces.inflow[face]
        entering = b - a
        cells.rho[cell] += entering
        if fluxes.noise:
            first, second = philox(key, step, cells.stream + OPENINGS, face)
            half = np.sqrt(max(a + b, 0.0) * fluxes.particle) * one_gaussian(first, second) / 2
            cells.rho[cell] += half + fluxes.held_at_walls[face]
            entering += half + fluxes.held_at_walls[face]
            fluxes.held_at_walls[face] = half
        if len(cells.crossed):
            count_entry(cells.crossed, cells.ways, walls.way[face], cell, cells.rho.size, entering)


@kernel
def _time_loop(
    cells: SpeciesCells,
    inputs: RateInputs,
    fluxes: Fluxes,
    flow: float,
    key: int,
    until: float,
    last: int,
    measure: bool,
) -> None:
    zero: Any = np.intp(0)  # A literal 0 would compile a second copy of each kernel.
    while True:
        dt = begin_step(inputs, flow, until, last, measure)
        if not dt:
            return
        _outflows(cells, fluxes, key, dt, zero, zero, cells.rho.size)
        _fluxes(cells, fluxes, key, dt, zero, zero, cells.rho.size)
        _balance(cells, fluxes, zero, zero, cells.rho.size)
        _exchange(cells, inputs.faces, fluxes, key, dt)
        clock.tick(cells.clock, until, dt)


class GaussianMotion(CellMotion):
    """The motion of a density, with Gaussian noise or without any."""

    def __init__(self, store: CellStore, index: int) -> None:
        super().__init__(store, index)
        grid, d = store.grid, store.grid.dimension
        noise = ON_CELLS if store.settings.scheme == "published" else ON_FACES
        noise = noise if store.particle else NO_NOISE
        self._fluxes = fluxes = Fluxes(
            outflow=store.temporary("outflow", 2 * d, grid.size)[: len(self.faces.rates)],
            flux=store.temporary("flux", d, grid.size),
            noise=noise,
            held=zeros(d if noise == ON_FACES else 0, grid.size, dtype=float32),
            held_at_walls=zeros(self.faces.inflow.size),
            centred=store.temporary("centred", d if noise == ON_CELLS else 0, grid.size),
            diffusivity=self.faces.terms.diffusivity.values,
            particle=store.particle,
            mean=1 / grid.volume,
        )
        if fluxes.noise == ON_FACES:
            self.state[f"held_{index}"] = fluxes.held
            if fluxes.held_at_walls.size:
                self.state[f"held_at_walls_{index}"] = fluxes.held_at_walls

    def step(self, key: int, dt: float) -> None:
        threads, cells, fluxes = self.store.threads, self.cells, self._fluxes
        threads.each(_outflows, cells, fluxes, key, dt)
        threads.each(_fluxes, cells, fluxes, key, dt)
        threads.each(_balance, cells, fluxes)
        if self.faces.inflow.size:
            self.store.call(_exchange, cells, self.faces, fluxes, key, dt)

    def run(self, key: int, until: float, last: int, *, measure: bool) -> None:
        """The compiled time loop, for a run that has no other process. See `begin_step`."""
        arrays = self.cells, self.inputs, self._fluxes
        self.store.call(_time_loop, *arrays, self.terms.flow, key, until, last, measure)
