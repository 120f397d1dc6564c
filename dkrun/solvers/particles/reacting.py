"""Reactions among particles, exact in continuous time while positions and rates are held.

Events are proposed at an upper bound of each reaction's rate, for a particle picked at random, and
accepted with the ratio of the true rate to the bound. Partners are picked from the particle's
cell in the same way. So the cost follows the events, and no particle reacts twice over.
"""

import math
from typing import NamedTuple

import numpy as np

from dkrun.formula.program import evaluate
from dkrun.models.equation import Equation
from dkrun.numerics.buffers import Array, zeros
from dkrun.numerics.compiled import Entries, inline, inner, kernel
from dkrun.numerics.random import philox, unit_interval
from dkrun.numerics.streams import REACTIONS
from dkrun.solvers import clock
from dkrun.solvers.base import Settings
from dkrun.solvers.fields.densities import Densities
from dkrun.solvers.network import (
    CellRates,
    Network,
    clip_rates,
    limit_step,
    measure_crowding,
    network_of,
    refuse_rate,
    tolerance_of,
)
from dkrun.solvers.particles.crowd import Crowd
from dkrun.solvers.particles.swarm import Box

#: In `gone`, the mark of a particle that a reaction has used up.
_REACTED = 2


class Vat(NamedTuple):
    """Arrays of particles have the axes (species, particle), or (species, row, particle)."""

    net: Network
    box: Box
    x: Array
    gone: Array
    numbers: Array
    cell: Array
    #: The rates that vary, at each particle, and for each reaction its row there or −1.
    rates: Array
    rows: Array
    #: For sources: all rates in each cell, and their running sums.
    cell_rates: Array
    cumulative: Array
    #: Whether partners are needed. Then `slots` counts each cell's particles, gone ones too: those
    #: from before the step are in `order` from `first` on, and newer ones are linked from `newest`.
    pairs: bool
    slots: Array
    first: Array
    order: Array
    newest: Array
    link: Array
    #: For each species the most slots of any cell, and room for the proposals and the reactants.
    widest: Array
    proposals: Array
    picked: Array


@inline
def _two(key: int, step: int, stream: int, event: int) -> tuple[float, float]:
    one, other = philox(key, step, REACTIONS + stream, event)
    return unit_interval(one), unit_interval(other)


@inner
def _sort(vat: Vat) -> None:
    for s in range(len(vat.numbers)):
        slots, first, cell = vat.slots[s], vat.first[s], vat.cell[s]
        first[0], vat.widest[s] = 0, 0
        for c in range(slots.size):
            first[c + 1], vat.widest[s] = first[c] + slots[c], max(vat.widest[s], slots[c])
            vat.newest[s, c] = first[c]
        for i in range(vat.numbers[s]):
            vat.order[s, vat.newest[s, cell[i]]] = i
            vat.newest[s, cell[i]] += 1


@inline
def _pick(vat: Vat, r: int, u: float, accept: float, key: int, step: int, event: int) -> bool:
    """Choose the reactants, and say whether they do react."""
    net, s = vat.net, vat.net.reactants[r, 0]
    i = vat.picked[0] = min(int(u * vat.numbers[s]), vat.numbers[s] - 1)
    if vat.gone[s, i] or (vat.rows[r] >= 0 and accept * net.top[r] > vat.rates[s, vat.rows[r], i]):
        return False
    if net.order[r] == 1:
        return True
    cell, draws = vat.cell[s, i], _two(key, step, 2, event)
    for slot in range(1, net.order[r]):
        s = net.reactants[r, slot]
        place, old = (
            int(draws[slot - 1] * vat.widest[s]),
            vat.first[s, cell + 1] - vat.first[s, cell],
        )
        if place >= vat.slots[s, cell]:
            return False
        i = vat.order[s, vat.first[s, cell] + place] if place < old else vat.newest[s, cell]
        for _ in range(place - old):
            i = vat.link[s, i]
        for earlier in range(slot):
            if net.reactants[r, earlier] == s and vat.picked[earlier] == i:
                return False
        if vat.gone[s, i]:
            return False
        vat.picked[slot] = i
    return True


@inline
def _enlist(vat: Vat, s: int, cell: int) -> None:
    i = vat.numbers[s]
    vat.numbers[s] += 1
    if vat.pairs:
        vat.cell[s, i], vat.link[s, i], vat.newest[s, cell] = cell, vat.newest[s, cell], i
        vat.slots[s, cell] += 1
        vat.widest[s] = max(vat.widest[s], vat.slots[s, cell])


@inline
def _descend(vat: Vat, r: int) -> None:
    """New particles take the places of the used-up reactants in turn, or else of the first."""
    net, slot = vat.net, vat.net.order[r] - 1
    uses_up = net.consumed[r].sum() > 0
    for s in net.born[r]:
        if s < 0:
            break
        slot = (slot + 1) % net.order[r] if uses_up else 0
        while uses_up and not net.consumed[r, slot]:
            slot = (slot + 1) % net.order[r]
        source, parent, i = net.reactants[r, slot], vat.picked[slot], vat.numbers[s]
        for axis in range(vat.x.shape[1]):
            vat.x[s, axis, i] = vat.x[source, axis, parent]
        for row in range(vat.rates.shape[1]):
            vat.rates[s, row, i] = vat.rates[source, row, parent]
        _enlist(vat, s, vat.cell[source, parent])
    for slot in range(net.order[r]):
        if net.consumed[r, slot]:
            vat.gone[net.reactants[r, slot], vat.picked[slot]] = _REACTED


@inner
def _appear(vat: Vat, r: int, u: float, key: int, step: int, event: int) -> None:
    """A source's particles, at one point that is uniform within a cell."""
    sums, box = vat.cumulative[r], vat.box
    cell, high = 0, sums.size - 1
    while cell < high:
        middle = (cell + high) // 2
        cell, high = (middle + 1, high) if sums[middle] < u * sums[-1] else (cell, middle)
    within = _two(key, step, 2, event) + _two(key, step, 3, event)
    for s in vat.net.born[r]:
        if s < 0:
            break
        rest, i = cell, vat.numbers[s]
        for axis in range(len(box.shape) - 1, -1, -1):
            vat.x[s, axis, i] = (
                (rest % box.shape[axis] + within[axis]) * box.length[axis] / box.shape[axis]
            )
            rest //= box.shape[axis]
        for other in range(len(vat.rows)):
            if vat.rows[other] >= 0:
                vat.rates[s, vat.rows[other], i] = vat.cell_rates[other, cell]
        _enlist(vat, s, cell)


@kernel
def _react(vat: Vat, key: int, step: int, dt: float) -> bool:
    """One step's events; False if the arrays ran out of room."""
    net, proposals, left, event = vat.net, vat.proposals, dt, 0
    if vat.pairs:
        _sort(vat)
    while True:
        for number in vat.numbers:
            if number + net.born.shape[1] > vat.x.shape[2]:
                return False
        total = 0.0
        for r in range(len(proposals)):
            if net.order[r]:
                bound = net.top[r] * vat.numbers[net.reactants[r, 0]]
                for slot in range(1, net.order[r]):
                    bound *= vat.widest[net.reactants[r, slot]] * vat.box.particle
            else:
                bound = vat.cumulative[r, -1] / vat.box.particle
            total += bound
            proposals[r] = total
        wait, which = _two(key, step, 0, event)
        left += np.log(wait) / total
        if not left > 0:
            return True
        r = 0
        while which * total > proposals[r]:
            r += 1
        u, accept = _two(key, step, 1, event)
        if not net.order[r]:
            _appear(vat, r, u, key, step, event)
        elif _pick(vat, r, u, accept, key, step, event):
            _descend(vat, r)
        event += 1


class Reactor:
    """`fields` holds the particles' density on the cells, and is needed only for sources."""

    def __init__(
        self,
        equation: Equation,
        settings: Settings,
        state: Array,
        crowd: Crowd,
        fields: Densities | None,
    ) -> None:
        self._equation, self._crowd, self._clock = equation, crowd, state
        self._net, reactions = network_of(equation), equation.reactions
        self._sources = [r for r, each in enumerate(reactions) if not each.reactants]
        self._on_cells = (
            CellRates(equation, fields, self._net) if self._sources and fields else None
        )
        self._varying = [
            r for r, each in enumerate(reactions) if each.reactants and each.rate.variables
        ]
        self._programs = [crowd.compile(reactions[r].rate.expression) for r in self._varying]
        self._tolerances = [tolerance_of(equation, reactions[r]) for r in self._varying]
        self._constants = np.array([0.0 if r.rate.variables else r.rate() for r in reactions])
        self._pairs = bool(self._net.order.max() > 1)
        self._crowding = zeros(len(equation.species), 2)
        self._limits = 1 / equation.grid.volume, settings.dt or 0.0, state
        self._call = Entries().call
        self._vat = self._new_vat()

    def _new_vat(self) -> Vat:
        crowd, (count, _, capacity) = self._crowd, self._crowd.x.shape
        cells, reactions = self._equation.grid.size, range(len(self._net.order))
        cell_rates = self._on_cells.values if self._on_cells else zeros(0, 0)
        return Vat(
            net=self._net,
            box=crowd.box,
            x=crowd.x,
            gone=crowd.gone,
            numbers=crowd.numbers,
            cell=crowd.cell,
            rates=zeros(count, len(self._varying), capacity),
            rows=np.array(
                [self._varying.index(r) if r in self._varying else -1 for r in reactions]
            ),
            cell_rates=cell_rates,
            cumulative=zeros(*cell_rates.shape),
            pairs=self._pairs,
            slots=crowd.counts,
            first=zeros(count, (cells + 1) * self._pairs, dtype=np.int64),
            order=zeros(count, capacity * self._pairs, dtype=np.int64),
            newest=zeros(count, cells * self._pairs, dtype=np.int64),
            link=zeros(count, capacity * self._pairs, dtype=np.int64),
            widest=zeros(count, dtype=np.int64),
            proposals=zeros(len(reactions)),
            picked=zeros(3, dtype=np.int64),
        )

    def _current(self) -> Vat:
        """The crowd's arrays are new whenever it has grown."""
        if self._vat.x is not self._crowd.x:
            rates, self._vat = self._vat.rates, self._new_vat()
            self._vat.rates[:, :, : rates.shape[2]] = rates
        return self._vat

    def measure(self, time: float) -> None:
        """After the particles have been counted in their cells, and have sensed the densities."""
        crowd, vat, top = self._crowd, self._current(), self._net.top
        top[:] = self._constants
        if self._on_cells:
            self._on_cells.update(time)
        for row, (r, program) in enumerate(zip(self._varying, self._programs, strict=True)):
            for s, swarm in enumerate(crowd.swarms):
                rates = vat.rates[s, row, : crowd.numbers[s]]
                self._call(evaluate, program, swarm.x, swarm.densities, 1.0, time, rates)
                if s == self._net.reactants[r, 0]:
                    highest, wrong = self._call(clip_rates, rates, self._tolerances[row])
                    if wrong:
                        i = np.argmin(np.where(np.isfinite(rates), rates, -math.inf))
                        place = swarm.x[:, i] + self._equation.grid.corner
                        raise refuse_rate(self._equation.reactions[r], rates[i], place, time)
                    top[r] = max(top[r], highest)
                elif rates.size and (self._net.born == self._net.reactants[r, 0]).any():
                    # Such a particle may leave its rate to one of the species that reacts.
                    top[r] = max(top[r], np.max(rates, where=np.isfinite(rates), initial=0))
        if self._pairs or self._sources:
            self._call(measure_crowding, crowd.counts, crowd.box.particle, self._crowding)
        self._call(limit_step, self._net, self._crowding, *self._limits)

    def react(self, key: int, dt: float) -> None:
        crowd, numbers = self._crowd, self._crowd.numbers.copy()
        while True:
            vat = self._current()
            for r in self._sources:
                np.cumsum(vat.cell_rates[r], out=vat.cumulative[r])
            if self._pairs:
                crowd.count()
            if self._call(_react, vat, key, int(self._clock[clock.STEP]), dt):
                return
            # The same numbers are drawn again, so the room does not change the result.
            crowd.numbers[:], crowd.gone[crowd.gone == _REACTED] = numbers, 0
            crowd.reserve(crowd.capacity + 1)
