"""The rates at which mass hops between cells, for finite volumes and the lattice.

From a cell with diffusivity D to a neighbour where Φ is higher by Δ, the rate is

    D·B(Δ/D)/h²,    B(z) = z/(e^z − 1)    (Scharfetter-Gummel)

which obeys detailed balance, and stays bounded where D → 0. The work against a drift b counts
towards Δ. Where D is a field that rises by δ to the neighbour, the flux between the two is
constant at the rate

    L·B((Δ + (1 − α)·δ)/L)/h²,    L = δ/ln(1 + δ/D)

which is exact for any Φ and D that vary alike, however steeply. An open wall is such a neighbour,
half a cell away.
"""

from typing import NamedTuple

from dkrun.numerics.buffers import BLOCK, Array
from dkrun.numerics.compiled import inline, inner, kernel
from dkrun.numerics.elementary import bernoulli, logarithmic_mean
from dkrun.numerics.stencil import close_walls, neighbours
from dkrun.numerics.vectors import largest
from dkrun.solvers import clock
from dkrun.solvers.fields.cell_formula import local_stiffening, refresh
from dkrun.solvers.fields.terrain import Terrain, sense_openings

#: Under a drift b, dt·b²/D. A step takes half that share from the diffusion along the flow.
_FLOW_STEP = 0.04
#: That bound stops at this share of the stable step, which offsets the grid's own error.
_SHORTEST_FLOW_STEP = 0.25


class Cells(NamedTuple):
    """The flat fields of one species, and what fixes its step."""

    clock: Array
    #: The species' first random stream.
    stream: int
    ways: Array
    #: The same with the reflecting walls alone.
    closed: Array
    inverse_h2: Array
    periodic: bool
    rho: Array
    #: The density of all species.
    total: Array
    terrain: Terrain
    #: Whether D is the same everywhere.
    uniform: bool
    #: Whether the rates allow for the change of D between cells.
    graded: bool
    #: h² times the rates for each way; without a potential, the one row D.
    rates: Array
    #: h² times the density that enters through each opening in unit time.
    inflow: Array
    #: Four temporaries of a block's length for each part.
    scratch: Array
    given_dt: float
    #: The automatic step as a fraction of the stable one, and its upper bound.
    safety: float
    longest_dt: float
    #: Steps between looks at how steeply D rises with ρ.
    review: int
    kernel_stiffening: float
    #: The fastest rate of the pair interaction, per unit of density.
    pair_response: float


@kernel
def update_rates(cells: Cells) -> None:
    """Set D, the rates and the step limits from the present fields."""
    state, terrain = cells.clock, cells.terrain
    refresh(terrain.diffusivity, state[clock.TIME])
    if int(state[clock.STEP]) % cells.review == 0:
        state[clock.STIFFNESS] = local_stiffening(terrain.diffusivity, state[clock.TIME])
    top = clock.check_diffusivity(state, terrain.diffusivity.values)
    leaving = _drift_rates(cells) if terrain.potential.size else 2 * top * cells.inverse_h2.sum()
    if cells.inflow.size:
        leaving = max(leaving, _wall_rates(cells))
    # No mode decays faster than twice the largest rate of leaving a cell (Gershgorin).
    half_rate = leaving * state[clock.STIFFNESS] * cells.kernel_stiffening
    if cells.pair_response:
        half_rate += cells.pair_response * largest(cells.total) / 2
    automatic = min(cells.safety / half_rate, cells.longest_dt)
    if terrain.flow[0]:
        shortest = _SHORTEST_FLOW_STEP / half_rate
        automatic = min(automatic, max(_FLOW_STEP * top / terrain.flow[0], shortest))
    clock.set_limit(state, cells.given_dt, automatic, 1 / half_rate)


@inline
def begin_step(cells: Cells, until: float, last: int, local: bool) -> float:
    """The next step of a compiled time loop, or 0 where the loop ends."""
    state = cells.clock
    if state[clock.TIME] >= until or state[clock.STEP] >= last or state[clock.FAULT]:
        return 0.0
    if local:
        update_rates(cells)
    return 0.0 if state[clock.FAULT] else clock.next_step(state, until)


@inner
def _drift_rates(cells: Cells) -> float:
    """Fill in the rates, and return the largest rate of leaving a cell."""
    fastest, size = 0.0, cells.rho.size
    for backward in range(2):
        for start in range(0, size, BLOCK):
            n = min(BLOCK, size - start)
            for way in range(backward, len(cells.rates), 2):
                _rates_along(cells, way, start, n)
            leaving = cells.scratch[0, 1][: n * backward]
            leaving[:] = 0
            for way in range(len(cells.rates)):
                rates, weight = cells.rates[way][start:], cells.inverse_h2[way // 2]
                for i in range(leaving.size):
                    leaving[i] += weight * rates[i]
            fastest = max(largest(leaving), fastest)
    return fastest


@inner
def _rates_along(cells: Cells, way: int, start: int, n: int) -> None:
    """For one block of cells. A backward way needs all the forward rates."""
    terrain, rates = cells.terrain, cells.rates[way][start:]
    rise, between = cells.scratch[0, 0][:n], cells.scratch[0, 2][:n]
    D, here = terrain.diffusivity.values[start:], terrain.potential[start:]
    neighbours(rise, terrain.potential, start, cells.ways[way])
    for i in range(n):
        rise[i] -= here[i]
    if len(terrain.work):
        neighbours(between, terrain.work[way ^ 1], start, cells.ways[way])
        work = terrain.work[way][start:]
        for i in range(n):
            rise[i] += work[i] - between[i]
    if not cells.periodic:
        close_walls(rise, start, cells.ways[way])
    if cells.uniform and way % 2:  # B(z) = B(−z) − z.
        neighbours(between, cells.rates[way - 1], start, cells.ways[way])
        for i in range(n):
            rates[i] = max(between[i] - rise[i], 0.0)
        return
    if cells.graded:
        neighbours(between, terrain.diffusivity.values, start, cells.ways[way])
        for i in range(n):
            between[i] -= D[i]
        if not cells.periodic:
            close_walls(between, start, cells.ways[way])
        for i in range(n):
            rise[i] += terrain.ito * between[i]
            between[i] = logarithmic_mean(max(D[i], 1e-100), max(D[i] + between[i], 1e-100))
    face = between if cells.graded else D
    for i in range(n):
        floored = max(face[i], 1e-100)
        rates[i] = floored * bernoulli(rise[i] / floored)


@inner
def _wall_rates(cells: Cells) -> float:
    """The same through the open walls."""
    terrain, walls = cells.terrain, cells.terrain.openings
    sense_openings(terrain, cells.clock[clock.TIME])
    clock.check_diffusivity(cells.clock, walls.diffusivity.values)
    fastest = 0.0
    for face, cell in enumerate(walls.cell):
        inside = max(terrain.diffusivity.values[cell], 1e-100)
        there = max(walls.diffusivity.values[face], 1e-100)
        D, rise = logarithmic_mean(inside, there), walls.rise[face] + terrain.ito * (there - inside)
        cells.rates[walls.way[face], cell] = 2 * D * bernoulli(rise / D)
        cells.inflow[face] = 2 * D * bernoulli(-rise / D) * walls.outside[face]
        leaving = 0.0
        for way in range(len(cells.rates)):
            leaving += cells.inverse_h2[way // 2] * cells.rates[way, cell]
        fastest = max(fastest, leaving)
    return fastest
