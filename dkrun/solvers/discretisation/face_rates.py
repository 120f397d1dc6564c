"""The table of rates at which one species hops across the faces between cells.

Finite volumes, the lattice, swimmers and the warning of numerical diffusion all read it.

From a cell with diffusivity D to a neighbour where Φ is higher by Δ, the rate is

    D·B(Δ/D)/h²,    B(z) = z/(e^z − 1)    (Scharfetter-Gummel)

which obeys detailed balance, and stays bounded where D → 0. The work against a drift b counts
towards Δ. Where D is a function of position that rises by δ to the neighbour, the flux between the
two is constant at the rate

    L·B((Δ + (1 − α)·δ)/L)/h²,    L = δ/ln(1 + δ/D)

which is exact for any Φ and D that vary alike, however steeply. An open wall is such a neighbour,
half a cell away.

Φ on the cells includes the hopping particle's own pair potential, which it slides down whichever
way it goes. That makes it too mobile by a share of order h²·∇²W(0)/(N·D). Under a drive, the extra
velocity has the order 1/N of the true effect of fluctuations, and on a coarse grid exceeds it. So
where a driven species' current is counted, its `own_rise` is taken off Δ.
"""

from typing import NamedTuple

import numpy as np

from dkrun.config.terms import is_local
from dkrun.models.interaction import Interaction
from dkrun.models.species import Species
from dkrun.numerics.buffers import BLOCK, ROW, Array, zeros
from dkrun.numerics.compiled import inner, thin_kernel
from dkrun.numerics.elementary import bernoulli, logarithmic_mean
from dkrun.numerics.grid import AXES, Grid
from dkrun.numerics.stencil import close_walls, layout, neighbours
from dkrun.numerics.vectors import largest
from dkrun.solvers.discretisation.coefficients import CellCoefficients, sense_open_faces
from dkrun.solvers.stepping import clock

#: D is kept above this in divisions.
_TINY = 1e-100


class FaceRates(NamedTuple):
    """Arrays have a column for each cell. `numerics/stencil.py` numbers the ways out of a cell."""

    ways: Array
    #: 1/h² for each axis.
    inverse_h2: Array
    terms: CellCoefficients
    #: Whether there is no drift of any kind and no open wall, so that every rate is just D.
    only_diffuses: bool
    #: Whether D is the same everywhere.
    uniform: bool
    #: Whether the rates allow for the change of D between cells, as in the second formula.
    graded: bool
    #: For each axis, Δ to the next cell along it; 0 at a wall. Only swimmers have it
    #: under `only_diffuses`.
    rise: Array
    #: For each axis, the part of Δ that is not felt, as it is due to the hopping particle itself.
    own_rise: Array
    #: For each way, h² times the rate. With `only_diffuses` all ways share one row, which is D.
    rates: Array
    #: For each open face, h² times the density that enters through it in unit time.
    inflow: Array
    #: Three temporaries of a block's length.
    scratch: Array


def own_rise(W: Interaction, grid: Grid, mass: float) -> Array:
    """mass·(W(h) − W(0)) along each axis, for W as the grid's convolution has it."""
    torus, axes = grid.padded, range(grid.dimension)
    values = np.fft.irfftn(W.on_modes(torus), torus.shape, axes) * (mass / grid.cell_volume)
    return np.asarray(values[*np.eye(grid.dimension, dtype=int)] - values.flat[0])


def face_rates(species: Species, terms: CellCoefficients, own: Array | None) -> FaceRates:
    grid, variables = species.grid, species.diffusivity.variables
    only_diffuses, D = (
        not (species.has_drift or terms.open_faces.cell.size),
        terms.diffusivity.values,
    )
    return FaceRates(
        ways=layout(grid),
        inverse_h2=1 / np.square(grid.spacing),
        terms=terms,
        only_diffuses=only_diffuses,
        uniform=not variables,
        graded=not (variables.isdisjoint(AXES) or any(map(is_local, variables))),
        rise=zeros(0 if only_diffuses and not species.speed else grid.dimension, grid.size),
        own_rise=zeros(grid.dimension) if own is None else own,
        rates=D.reshape(1, -1) if only_diffuses else zeros(2 * grid.dimension, grid.size),
        inflow=zeros(terms.open_faces.cell.size),
        scratch=zeros(3, ROW),
    )


@thin_kernel
def update_rises(faces: FaceRates) -> None:
    """Δ = Φ in the next cell − Φ in this one + the work against b between their centres."""
    if not faces.only_diffuses:
        _fill_rises(faces)


@inner
def _fill_rises(faces: FaceRates) -> None:
    terms, size = faces.terms, faces.terms.potential.size
    for start in range(0, size, BLOCK):
        n, here = min(BLOCK, size - start), terms.potential[start:]
        for axis in range(len(faces.rise)):
            rise, way = faces.rise[axis][start : start + n], faces.ways[2 * axis]
            neighbours(rise, terms.potential, start, way)
            for i in range(n):
                rise[i] -= here[i]
            if terms.has_drift:
                near, far = terms.work[2 * axis][start:], faces.scratch[0][:n]
                neighbours(far, terms.work[2 * axis + 1], start, way)
                for i in range(n):
                    rise[i] += near[i] - far[i]
            close_walls(rise, start, way)


@inner
def rise_along(faces: FaceRates, way: int, start: int, out: Array) -> None:
    """Δ to the neighbour this way, for a block of cells from `start` on."""
    if way % 2:
        neighbours(out, faces.rise[way // 2], start, faces.ways[way])
        for i in range(out.size):
            out[i] = -out[i]
    else:
        rise = faces.rise[way // 2][start:]
        for i in range(out.size):
            out[i] = rise[i]
    own = faces.own_rise[way // 2]
    if own:
        for i in range(out.size):
            out[i] -= own
        close_walls(out, start, faces.ways[way])


@inner
def fit_rates(faces: FaceRates, way: int, start: int, rise: Array, out: Array) -> None:
    """h² times the rates this way, for a block of cells with these Δ. It may overwrite `rise`."""
    D, n = faces.terms.diffusivity.values[start:], rise.size
    between = faces.scratch[1][:n]
    if faces.graded:
        neighbours(between, faces.terms.diffusivity.values, start, faces.ways[way])
        for i in range(n):
            between[i] -= D[i]
        close_walls(between, start, faces.ways[way])
        for i in range(n):
            rise[i] += faces.terms.ito * between[i]
            between[i] = logarithmic_mean(max(D[i], _TINY), max(D[i] + between[i], _TINY))
    face = between if faces.graded else D
    for i in range(n):
        floored = max(face[i], _TINY)
        out[i] = floored * bernoulli(rise[i] / floored)


@thin_kernel
def update_rates(faces: FaceRates, solver_clock: Array, top: float) -> float:
    """Fill in the rates from Δ and D, whose largest value is `top`.

    Returns the largest rate of leaving a cell.
    """
    if faces.only_diffuses:
        return float(2 * top * faces.inverse_h2.sum())
    fastest = _inner_rates(faces)
    return max(fastest, _wall_rates(faces, solver_clock)) if faces.inflow.size else fastest


@inner
def _inner_rates(faces: FaceRates) -> float:
    """Fill in the rates between cells, and return the largest rate of leaving a cell."""
    fastest, size = 0.0, faces.terms.potential.size
    for start in range(0, size, BLOCK):
        rise = faces.scratch[0][: min(BLOCK, size - start)]
        for way in range(0, len(faces.rates), 2):
            rise_along(faces, way, start, rise)
            fit_rates(faces, way, start, rise, faces.rates[way][start:])
    for start in range(0, size, BLOCK):
        n = min(BLOCK, size - start)
        rise, opposite, leaving = faces.scratch[0][:n], faces.scratch[1][:n], faces.scratch[2][:n]
        for way in range(1, len(faces.rates), 2):
            rates = faces.rates[way][start:]
            rise_along(faces, way, start, rise)
            if faces.uniform and not faces.own_rise[way // 2]:
                # B(z) = B(−z) − z saves an exponential.
                neighbours(opposite, faces.rates[way - 1], start, faces.ways[way])
                for i in range(n):
                    rates[i] = max(opposite[i] - rise[i], 0.0)
            else:
                fit_rates(faces, way, start, rise, rates)
        leaving[:] = 0
        for way in range(len(faces.rates)):
            rates, weight = faces.rates[way][start:], faces.inverse_h2[way // 2]
            for i in range(n):
                leaving[i] += weight * rates[i]
        fastest = max(largest(leaving), fastest)
    return fastest


@inner
def _wall_rates(faces: FaceRates, solver_clock: Array) -> float:
    """Fill in the rates through open walls, and return the largest rate of leaving a cell there."""
    terms, walls = faces.terms, faces.terms.open_faces
    sense_open_faces(terms, solver_clock[clock.TIME])
    clock.check_diffusivity(solver_clock, walls.diffusivity.values)
    fastest = 0.0
    for face, cell in enumerate(walls.cell):
        inside = max(terms.diffusivity.values[cell], _TINY)
        there = max(walls.diffusivity.values[face], _TINY)
        D, rise = logarithmic_mean(inside, there), walls.rise[face] + terms.ito * (there - inside)
        faces.rates[walls.way[face], cell] = 2 * D * bernoulli(rise / D)
        faces.inflow[face] = 2 * D * bernoulli(-rise / D) * walls.outside[face]
        leaving = 0.0
        for way in range(len(faces.rates)):
            leaving += faces.inverse_h2[way // 2] * faces.rates[way, cell]
        fastest = max(fastest, leaving)
    return fastest


def numerical_diffusion(faces: FaceRates, rho: Array, dt: float) -> tuple[float, float]:
    """Σρ·D′ over the cells, for the D′ that the rates add and the D′ that a step of dt takes away.

    At a drift v these are D·(Pe/2·coth(Pe/2) − 1), with Pe = vh/D, and v²·dt/2. Each face counts
    with the share of its drift that diffusion does not balance, as a state without flux is exact.
    `rho` has the grid's shape, and the worst axis counts.
    """
    if faces.only_diffuses:
        return 0.0, 0.0
    D, added = faces.terms.diffusivity.values.reshape(rho.shape), []
    for axis, (forward, backward) in enumerate(faces.rates.reshape(-1, 2, *rho.shape)):
        rise = faces.rise[axis].reshape(rho.shape)
        flux = forward * rho - np.roll(backward * rho, -1, axis)
        face = np.maximum((D + np.roll(D, -1, axis)) / 2, _TINY)
        z = np.where(np.abs(rise) > 1e-4 * face, rise / (2 * face), np.nan)
        excess = np.nan_to_num((1 / np.tanh(z) - 1 / z) / 2)
        added.append(
            [-(flux * excess).sum(), -(flux * rise).sum() * faces.inverse_h2[axis] * dt / 2]
        )
    by_grid, by_step = np.max(added, axis=0)
    return float(by_grid), float(by_step)
