"""Reactions among particles, exact in continuous time while positions and rates are held.

Events are proposed at an upper bound of each reaction's rate, for a particle picked at random, and
accepted with the ratio of the true rate to the bound. Partners are picked from the particle's
cell in the same way. So the cost follows the events, and no particle reacts twice over.
"""

import math
from typing import NamedTuple

import numpy as np

from dkrun.formula.program import evaluate
from dkrun.models.species import Species
from dkrun.numerics.buffers import Array, zeros
from dkrun.numerics.compiled import inline, inner, kernel
from dkrun.numerics.random import philox, unit_interval
from dkrun.numerics.streams import REACTIONS
from dkrun.solvers.discretisation.particle_store import Box, ParticleStore
from dkrun.solvers.processes.base import SharedProcess
from dkrun.solvers.processes.reactions.network import (
    CellRates,
    Network,
    clip_rates,
    fastest_rates,
    network_of,
    refuse_rate,
    tolerance_of,
    typical_densities,
)
from dkrun.solvers.stepping.bounds import Bounds
from dkrun.solvers.stepping.reaction_bounds import reaction_bounds

#: In `gone`, the mark of a particle that a reaction has used up.
_REACTED = 2


class ReactingParticles(NamedTuple):
    """What a kernel needs to let particles react.

    Arrays of particles have the axes (species, particle), or (species, row, particle).
    """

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
    #: Whether any reaction needs partners, which the next five arrays find by their cell.
    pairs: bool
    #: With the axes (species, cell): how many particles a cell has had in this step, gone ones too.
    slots: Array
    #: Those from before the step are listed cell by cell in `order`, each cell's from `first` on.
    first: Array
    order: Array
    #: Those born in this step form a chain: a cell's `newest`, and from each a `link` to the next.
    newest: Array
    link: Array
    #: For each species the most slots of any cell, and room for the proposals and the reactants.
    widest: Array
    proposals: Array
    picked: Array


@inline
def _uniforms(key: int, step: int, stream: int, event: int) -> tuple[float, float]:
    """Two uniform numbers for an event."""
    one, other = philox(key, step, REACTIONS + stream, event)
    return unit_interval(one), unit_interval(other)


@inner
def _sort(arrays: ReactingParticles) -> None:
    """Fill in `first`, `order` and `widest` from the particles' cells."""
    for s in range(len(arrays.numbers)):
        slots, first, cell = arrays.slots[s], arrays.first[s], arrays.cell[s]
        first[0], arrays.widest[s] = 0, 0
        for c in range(slots.size):
            first[c + 1], arrays.widest[s] = first[c] + slots[c], max(arrays.widest[s], slots[c])
            arrays.newest[s, c] = first[c]
        for i in range(arrays.numbers[s]):
            arrays.order[s, arrays.newest[s, cell[i]]] = i
            arrays.newest[s, cell[i]] += 1


@inline
def _pick(
    arrays: ReactingParticles, r: int, u: float, accept: float, key: int, step: int, event: int
) -> bool:
    """Choose the reactants, and say whether they do react."""
    net, s = arrays.net, arrays.net.reactants[r, 0]
    i = arrays.picked[0] = min(int(u * arrays.numbers[s]), arrays.numbers[s] - 1)
    if arrays.gone[s, i] or (
        arrays.rows[r] >= 0 and accept * net.top[r] > arrays.rates[s, arrays.rows[r], i]
    ):
        return False
    if net.order[r] == 1:
        return True
    cell, draws = arrays.cell[s, i], _uniforms(key, step, 2, event)
    for slot in range(1, net.order[r]):
        s = net.reactants[r, slot]
        place, old = (
            int(draws[slot - 1] * arrays.widest[s]),
            arrays.first[s, cell + 1] - arrays.first[s, cell],
        )
        if place >= arrays.slots[s, cell]:
            return False
        i = (
            arrays.order[s, arrays.first[s, cell] + place]
            if place < old
            else arrays.newest[s, cell]
        )
        for _ in range(place - old):
            i = arrays.link[s, i]
        for earlier in range(slot):
            if net.reactants[r, earlier] == s and arrays.picked[earlier] == i:
                return False
        if arrays.gone[s, i]:
            return False
        arrays.picked[slot] = i
    return True


@inline
def _register(arrays: ReactingParticles, s: int, cell: int) -> None:
    """Count a new particle of species s, whose position has been written, into this cell."""
    i = arrays.numbers[s]
    arrays.numbers[s] += 1
    if arrays.pairs:
        arrays.cell[s, i], arrays.link[s, i], arrays.newest[s, cell] = (
            cell,
            arrays.newest[s, cell],
            i,
        )
        arrays.slots[s, cell] += 1
        arrays.widest[s] = max(arrays.widest[s], arrays.slots[s, cell])


@inline
def _make_products(arrays: ReactingParticles, r: int) -> None:
    """New particles take the places of the used-up reactants in turn, or else of the first."""
    net, slot = arrays.net, arrays.net.order[r] - 1
    uses_up = net.consumed[r].sum() > 0
    for s in net.born[r]:
        if s < 0:
            break
        slot = (slot + 1) % net.order[r] if uses_up else 0
        while uses_up and not net.consumed[r, slot]:
            slot = (slot + 1) % net.order[r]
        source, parent, i = net.reactants[r, slot], arrays.picked[slot], arrays.numbers[s]
        for axis in range(arrays.x.shape[1]):
            arrays.x[s, axis, i] = arrays.x[source, axis, parent]
        for row in range(arrays.rates.shape[1]):
            arrays.rates[s, row, i] = arrays.rates[source, row, parent]
        _register(arrays, s, arrays.cell[source, parent])
    for slot in range(net.order[r]):
        if net.consumed[r, slot]:
            arrays.gone[net.reactants[r, slot], arrays.picked[slot]] = _REACTED


@inner
def _emit(arrays: ReactingParticles, r: int, u: float, key: int, step: int, event: int) -> None:
    """Add the particles of source r, at a uniform point of a cell that u picks by the rates."""
    sums, box = arrays.cumulative[r], arrays.box
    cell, high = 0, sums.size - 1
    while cell < high:
        middle = (cell + high) // 2
        cell, high = (middle + 1, high) if sums[middle] < u * sums[-1] else (cell, middle)
    within = _uniforms(key, step, 2, event) + _uniforms(key, step, 3, event)
    for s in arrays.net.born[r]:
        if s < 0:
            break
        rest, i = cell, arrays.numbers[s]
        for axis in range(len(box.shape) - 1, -1, -1):
            arrays.x[s, axis, i] = (
                (rest % box.shape[axis] + within[axis]) * box.length[axis] / box.shape[axis]
            )
            rest //= box.shape[axis]
        for other in range(len(arrays.rows)):
            if arrays.rows[other] >= 0:
                arrays.rates[s, arrays.rows[other], i] = arrays.cell_rates[other, cell]
        _register(arrays, s, cell)


@kernel
def _react(arrays: ReactingParticles, key: int, step: int, dt: float) -> bool:
    """One step's events; False if the arrays ran out of room."""
    net, proposals, left, event = arrays.net, arrays.proposals, dt, 0
    if arrays.pairs:
        _sort(arrays)
    while True:
        for number in arrays.numbers:
            if number + net.born.shape[1] > arrays.x.shape[2]:
                return False
        total = 0.0
        for r in range(len(proposals)):
            if net.order[r]:
                bound = net.top[r] * arrays.numbers[net.reactants[r, 0]]
                for slot in range(1, net.order[r]):
                    bound *= arrays.widest[net.reactants[r, slot]] * arrays.box.particle
            else:
                bound = arrays.cumulative[r, -1] / arrays.box.particle
            total += bound
            proposals[r] = total
        wait, which = _uniforms(key, step, 0, event)
        left += np.log(wait) / total
        if not left > 0:
            return True
        r = 0
        while which * total > proposals[r]:
            r += 1
        u, accept = _uniforms(key, step, 1, event)
        if not net.order[r]:
            _emit(arrays, r, u, key, step, event)
        elif _pick(arrays, r, u, accept, key, step, event):
            _make_products(arrays, r)
        event += 1


class ParticleReactions(SharedProcess[ParticleStore]):
    """Rate constants are evaluated at each particle, and those of sources on the cells."""

    @classmethod
    def acts_on(cls, store: ParticleStore, species: Species) -> bool:
        return bool(store.equation.reactions)

    def __init__(self, store: ParticleStore, index: int) -> None:
        super().__init__(store, index)
        equation, reactions = store.equation, store.equation.reactions
        self._net = net = network_of(equation)
        self._sources = [r for r, each in enumerate(reactions) if not each.reactants]
        self._on_cells = CellRates(equation, store.sense_on_grid(), net) if self._sources else None
        self._varying = [
            r for r, each in enumerate(reactions) if each.reactants and each.rate.variables
        ]
        self._programs = [store.compile(reactions[r].rate.expression) for r in self._varying]
        self._tolerances = [tolerance_of(equation, reactions[r]) for r in self._varying]
        self._constants = np.array([0.0 if r.rate.variables else r.rate() for r in reactions])
        self._pairs = bool(net.order.max() > 1)
        self._densities = zeros(len(equation.species), 2)
        self._arrays = self._new_arrays()

    def _new_arrays(self) -> ReactingParticles:
        store, (count, _, capacity) = self.store, self.store.x.shape
        reactions = range(len(self._net.order))
        cell_rates = self._on_cells.values if self._on_cells else zeros(0, 0)
        return ReactingParticles(
            net=self._net,
            box=store.box,
            x=store.x,
            gone=store.gone,
            numbers=store.numbers,
            cell=store.cell,
            rates=zeros(count, len(self._varying), capacity),
            rows=np.array(
                [self._varying.index(r) if r in self._varying else -1 for r in reactions]
            ),
            cell_rates=cell_rates,
            cumulative=zeros(*cell_rates.shape),
            pairs=self._pairs,
            slots=store.counts,
            first=zeros(count, store.grid.size + 1, dtype=np.int64),
            order=zeros(count, capacity if self._pairs else 0, dtype=np.int64),
            newest=zeros(count, store.grid.size, dtype=np.int64),
            link=zeros(count, capacity if self._pairs else 0, dtype=np.int64),
            widest=zeros(count, dtype=np.int64),
            proposals=zeros(len(reactions)),
            picked=zeros(3, dtype=np.int64),
        )

    def _current(self) -> ReactingParticles:
        """The kernel's arrays, which are made anew whenever the store's have grown."""
        if self._arrays.x is not self.store.x:
            rates, self._arrays = self._arrays.rates, self._new_arrays()
            self._arrays.rates[:, :, : rates.shape[2]] = rates
        return self._arrays

    def bounds(self, until: float) -> Bounds:
        store, net = self.store, self._net
        net.top[:] = self._constants
        if self._on_cells:
            self._on_cells.update(store.time)
        for row in range(len(self._varying)):
            self._evaluate(row)
        if self._pairs or self._sources:
            store.call(typical_densities, store.counts, store.box.particle, self._densities)
        mean = 1 / store.grid.volume
        return reaction_bounds(*store.call(fastest_rates, net, self._densities, mean))

    def _evaluate(self, row: int) -> None:
        """Set one of the varying rate constants at every particle, and its largest value."""
        store, net, r = self.store, self._net, self._varying[row]
        for s, particles in enumerate(store.species):
            rates = self._current().rates[s, row, : store.numbers[s]]
            store.call(
                evaluate, self._programs[row], particles.x, particles.sensed, store.time, rates
            )
            if s == net.reactants[r, 0]:
                highest, wrong = store.call(clip_rates, rates, self._tolerances[row])
                if wrong:
                    i = np.argmin(np.where(np.isfinite(rates), rates, -math.inf))
                    place = particles.x[:, i] + store.grid.corner
                    raise refuse_rate(store.equation.reactions[r], rates[i], place, store.time)
                net.top[r] = max(net.top[r], highest)
            elif rates.size and (net.born == net.reactants[r, 0]).any():
                # A newborn reactant keeps, for this step, the rate constant at its parent.
                net.top[r] = max(net.top[r], np.max(rates, where=np.isfinite(rates), initial=0))

    def step(self, key: int, dt: float) -> None:
        store = self.store
        store.first_newborn[:] = store.numbers
        while True:
            arrays = self._current()
            for r in self._sources:
                np.cumsum(arrays.cell_rates[r], out=arrays.cumulative[r])
            if self._pairs:
                store.count()
            if store.call(_react, arrays, key, store.step, dt):
                return
            # The same numbers are drawn again, so the room does not change the result.
            store.numbers[:], store.gone[store.gone == _REACTED] = store.first_newborn, 0
            store.reserve(store.capacity + 1)
