"""Reactions among particles, exact in continuous time while positions and rates are held.

Events are proposed at an upper bound of each reaction's rate, for a particle picked at random, and
accepted with the ratio of the true rate to the bound. Partners are picked from the particle's
cell in the same way. So the cost follows the events, and no particle reacts twice over.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dkrun.errors import Diverged
from dkrun.formula.program import evaluate
from dkrun.numerics.buffers import Array, zeros
from dkrun.numerics.compiled import inline, inner, kernel
from dkrun.numerics.random import philox, unit_interval
from dkrun.numerics.streams import REACTIONS
from dkrun.solvers.discretisation.particle_arrays import Box
from dkrun.solvers.discretisation.particle_store import ParticleStore
from dkrun.solvers.processes.reactions.base import Reactions
from dkrun.solvers.processes.reactions.network import Network, weigh_rates
from dkrun.solvers.processes.reactions.rates import (
    clip_rates,
    extrapolate,
    largest_rate,
    refuse_rate,
    tolerance_of,
)
from dkrun.solvers.processes.reactions.sources import NO_BIRTHS, Births, Sources
from dkrun.solvers.stepping.bounds import Bounds

_NO_WEIGHTS = zeros(0)
#: In one step, a population may grow by this factor, and by this many particles on top.
_MOST_GROWTH, _FEW = 10, 10**4
#: A step may propose this many events, and this many more for each particle.
_MOST_EVENTS, _MOST_EVENTS_EACH = 10**8, 1000
_DONE, _NO_ROOM, _TOO_FAST = range(3)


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
    #: The store's arrays of these names. A newborn has its parent's heading until it has moved.
    first_newborn: Array
    heading: Array
    lived: Array
    ids: Array
    next_id: Array
    images: Array
    origins: Array
    #: The rates that vary, at each particle, and for each reaction its row there or −1.
    rates: Array
    rows: Array
    #: With sources, all rates in each cell.
    cell_rates: Array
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


@inner
def _begin_path(arrays: ReactingParticles, s: int, i: int) -> None:
    """Give particle i of species s a new id. It was not there at the start, so it has no origin."""
    arrays.ids[s, 0, i] = arrays.next_id[0]
    arrays.next_id[0] += 1
    for axis in range(arrays.images.shape[1]):
        arrays.images[s, axis, i], arrays.origins[s, axis, i] = 0.0, np.nan


@inline
def _continue_path(arrays: ReactingParticles, s: int, i: int, source: int, parent: int) -> None:
    """Particle i of species s is what particle `parent` of species `source` has turned into."""
    arrays.ids[s, 0, i] = arrays.ids[source, 0, parent]
    for axis in range(arrays.images.shape[1]):
        arrays.images[s, axis, i] = arrays.images[source, axis, parent]
        arrays.origins[s, axis, i] = arrays.origins[source, axis, parent]


@inline
def _make_products(arrays: ReactingParticles, r: int, left: float) -> None:
    """New particles take the places of the used-up reactants in turn, or else of the first.

    The first product in a used-up reactant's place is that particle, now of another species, and
    keeps its id. `left` is the share of the step that is still to come.
    """
    net, slot = arrays.net, arrays.net.order[r] - 1
    vacant = net.consumed[r].sum()
    uses_up = vacant > 0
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
        for axis in range(arrays.heading.shape[1]):
            arrays.heading[s, axis, i] = arrays.heading[source, axis, parent]
        if vacant > 0:
            _continue_path(arrays, s, i, source, parent)
            vacant -= 1
        else:
            _begin_path(arrays, s, i)
        is_newborn = parent >= arrays.first_newborn[source]
        for p in range(arrays.lived.shape[1]):
            before = arrays.lived[source, p, parent] if is_newborn else 1.0 * (p == source)
            arrays.lived[s, p, i] = max(before - left * (p == source), 0.0) + left * (p == s)
        _register(arrays, s, arrays.cell[source, parent])
    for slot in range(net.order[r]):
        if net.consumed[r, slot]:
            arrays.gone[net.reactants[r, slot], arrays.picked[slot]] = True


@inner
def _emit(arrays: ReactingParticles, births: Births, j: int, left: float) -> None:
    """Add the particles of a source's event j, with the share `left` of the step still to come."""
    for s in arrays.net.born[births.reaction[j]]:
        if s < 0:
            break
        i, cell = arrays.numbers[s], births.cell[j]
        for axis in range(len(births.x)):
            arrays.x[s, axis, i] = births.x[axis, j]
        arrays.heading[s, :, i] = 0
        _begin_path(arrays, s, i)
        for other in range(len(arrays.rows)):
            if arrays.rows[other] >= 0:
                arrays.rates[s, arrays.rows[other], i] = arrays.cell_rates[other, cell]
        for p in range(arrays.lived.shape[1]):
            arrays.lived[s, p, i] = left * (p == s)
        _register(arrays, s, cell)


@kernel
def _react(
    arrays: ReactingParticles,
    births: Births,
    key: int,
    step: int,
    dt: float,
    now: float,
    end: float,
) -> int:
    """The events from the share `now` of a step to the share `end`. It returns how that went.

    A source's birth comes at its own moment. The wait for any other event then begins anew.
    """
    net, proposals, event, born = arrays.net, arrays.proposals, 0, 0
    if arrays.pairs:
        _sort(arrays)
    while True:
        for number in arrays.numbers:
            if number + net.born.shape[1] > arrays.x.shape[2]:
                return _NO_ROOM
        if event > _MOST_EVENTS + _MOST_EVENTS_EACH * arrays.x.shape[2]:
            return _TOO_FAST
        total = 0.0
        for r in range(len(proposals)):
            bound = net.top[r] * arrays.numbers[net.reactants[r, 0]] if net.order[r] else 0.0
            for slot in range(1, net.order[r]):
                bound *= arrays.widest[net.reactants[r, slot]] * arrays.box.particle
            total += bound
            proposals[r] = total
        wait, which = _uniforms(key, step, 0, event)
        now -= np.log(wait) / (total * dt)
        if born < births.moment.size and not now < births.moment[born]:
            now = births.moment[born]
            _emit(arrays, births, born, 1 - now)
            born += 1
        elif not now < end:
            return _DONE
        else:
            r = 0
            while which * total > proposals[r]:
                r += 1
            u, accept = _uniforms(key, step, 1, event)
            if _pick(arrays, r, u, accept, key, step, event):
                _make_products(arrays, r, 1 - now)
        event += 1


class ParticleReactions(Reactions[ParticleStore]):
    """Rate constants are evaluated at each particle, and those of sources on the cells."""

    def __init__(self, store: ParticleStore, index: int) -> None:
        super().__init__(store, index)
        equation, reactions, net = store.equation, store.equation.reactions, self._net
        self._sources = Sources(store, net) if 0 in net.order else None
        #: The reactions whose rates fill the rows of the store's `rates`.
        self._carried = [r for r in self._varying if reactions[r].reactants]
        self._programs = [store.compile(reactions[r].rate.expression) for r in self._carried]
        self._tolerances = [tolerance_of(equation, reactions[r]) for r in self._carried]
        self._pairs = bool(net.order.max() > 1)
        self._arrays = self._new_arrays()

    def _new_arrays(self) -> ReactingParticles:
        store, (count, _, capacity) = self.store, self.store.x.shape
        reactions = range(len(self._net.order))
        return ReactingParticles(
            net=self._net,
            box=store.box,
            x=store.x,
            gone=store.gone,
            numbers=store.numbers,
            cell=store.cell,
            first_newborn=store.first_newborn,
            heading=store.heading,
            lived=store.lived,
            ids=store.ids,
            next_id=store.next_id,
            images=store.images,
            origins=store.origins,
            rates=store.rates,
            rows=np.array(
                [self._carried.index(r) if r in self._carried else -1 for r in reactions]
            ),
            cell_rates=self._sources.rates.values if self._sources else zeros(0, 0),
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

    def bounds(self, until: float) -> Bounds:
        store, net = self.store, self._net
        self._update_rates(store.time)
        for r in self._varying:
            net.mean[r], net.typical[r] = store.call(weigh_rates, self._felt(r), _NO_WEIGHTS)
        # Without partners only the masses matter, so the whole box can stand for one cell.
        counts = store.counts if self._pairs else store.numbers[:, None].astype(np.int32)
        return self._bounds_among(counts, store.particle * counts.shape[1] / store.grid.size, until)

    def _felt(self, r: int) -> Array:
        """A varying rate constant at each first reactant, or for a source in each cell."""
        if r not in self._carried:
            return np.asarray(self._arrays.cell_rates[r])
        s = self._net.reactants[r, 0]
        return self.store.rates[s, self._carried.index(r), : self.store.numbers[s]]

    def _update_rates(self, time: float) -> None:
        store, net = self.store, self._net
        if self._sources:
            self._sources.update(time)
        for row, r in enumerate(self._carried):
            for s, particles in enumerate(store.species):
                rates = store.rates[s, row, : store.numbers[s]]
                store.call(
                    evaluate, self._programs[row], particles.x, particles.sensed, time, rates
                )
            _, wrong = store.call(clip_rates, rates := self._felt(r), self._tolerances[row])
            if wrong:
                i = np.argmin(np.where(np.isfinite(rates), rates, -math.inf))
                place = store.x[net.reactants[r, 0], :, i] + store.grid.corner
                raise refuse_rate(store.equation.reactions[r], rates[i], place, time)
        self._set_tops()

    def _begin_step(self, time: float) -> None:
        """Nothing has moved since `bounds`, so only the time can make a difference."""
        if self.store.equation.changes_in_time:
            self._update_rates(time)

    def _set_tops(self) -> None:
        """A newborn keeps the rates of its parent or its cell, so those bound the proposals too."""
        store, net = self.store, self._net
        for row, r in enumerate(self._carried):
            first = net.reactants[r, 0]
            found = [
                store.rates[s, row, : store.numbers[s]] for s in (first, *store.ancestors[first])
            ]
            found += [self._arrays.cell_rates[r]] if self._sources else []
            net.top[r] = max(store.call(largest_rate, rates) for rates in found)

    def _extrapolate_rates(self, time: float) -> Iterator[tuple[int, float]]:
        store, net = self.store, self._net
        first, on_cells = store.rates[:, :, : store.numbers.max()].copy(), self._arrays.cell_rates
        first_on_cells = on_cells.copy()
        if self._reads_densities:
            store.interact()
            store.sense()
        self._update_rates(time)
        for r in self._changing:
            change = 0.0
            if self._sources:
                change = store.call(extrapolate, first_on_cells[r], on_cells[r], _NO_WEIGHTS)
            for s, number in enumerate(store.numbers.tolist() if net.order[r] else ()):
                row = self._carried.index(r)
                both = first[s, row, :number], store.rates[s, row, :number]
                found = store.call(extrapolate, *both, _NO_WEIGHTS)
                change = found if s == net.reactants[r, 0] else change
            yield r, change
        self._set_tops()

    def _react(self, key: int, dt: float, begin: float, end: float) -> None:
        store = self.store
        before, next_id = store.numbers.copy(), store.next_id[0]
        births = self._sources.draw(key, dt, begin, end) if self._sources else NO_BIRTHS
        while True:
            if self._arrays.x is not store.x:  # The store's arrays have grown.
                self._arrays = self._new_arrays()
            if self._pairs:
                store.count()
            outcome = store.call(_react, self._arrays, births, key, store.step, dt, begin, end)
            if outcome == _DONE:
                break
            if outcome == _TOO_FAST:
                fastest = np.argmax(np.diff(self._arrays.proposals, prepend=0))
                raise Diverged(
                    f"at t = {store.time:.6g}, {store.equation.reactions[fastest].rate} is too "
                    f"high to follow event by event: it is {self._net.top[fastest]:.2g}. Lower it"
                )
            self._stop_explosion(int(before.sum()) + births.moment.size * self._net.born.shape[1])
            # The same numbers are drawn again, so the room does not change the result.
            store.numbers[:], store.gone[:], store.next_id[0] = before, False, next_id
            store.reserve(store.capacity + 1)
        store.remove_gone(newborn_last=True)

    def _stop_explosion(self, before: int) -> None:
        """Pairs that multiply reach infinity in a finite time, which may lie within this step."""
        reactions, number = self.store.equation.reactions, int(self.store.numbers.sum())
        multiply = any(1 < len(each.reactants) < len(each.products) for each in reactions)
        if multiply and number > _MOST_GROWTH * before + _FEW:
            raise Diverged(
                f"the population has exploded: in one step from t = {self.store.time:.6g} it has "
                f"grown to {number} particles. Limit its growth, as with `3 A -> 2 A`, end "
                "earlier, or take shorter steps"
            )
