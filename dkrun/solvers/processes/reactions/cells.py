"""Reactions within each cell.

Many events are drawn at once in two half steps, the second at rates extrapolated from the first
(Anderson and Mattingly's weak trapezoidal rule). That is of second order in the mean and in the
variance, and without noise it is the midpoint rule. On the lattice, reactions that happen only a
few times take Gillespie's exact steps in between, so they compete for the same particles.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dkrun.errors import Diverged
from dkrun.numerics import streams
from dkrun.numerics.binomial import MANY_TRIALS, binomials, room_for_draws
from dkrun.numerics.buffers import BLOCK, ROW, Array, zeros
from dkrun.numerics.compiled import copy, inner, kernel
from dkrun.numerics.elementary import log
from dkrun.numerics.random import gaussians, philox, unit_interval
from dkrun.solvers.discretisation.cell_store import CellStore
from dkrun.solvers.processes.reactions.base import Reactions
from dkrun.solvers.processes.reactions.network import Network, weigh_rates
from dkrun.solvers.processes.reactions.rates import CellRates, extrapolate
from dkrun.solvers.stepping import clock
from dkrun.solvers.stepping.bounds import Bounds

#: A reaction that happens more often than this in a step is not followed event by event, unless it
#: uses up a species of which the cell has no more than this.
_MANY = 10.0
_MOST_EVENTS = streams.LEAPS - streams.REACTIONS
#: The most particles that a cell's count holds exactly, and the largest mass of a field.
_MOST_IN_A_CELL, _LARGEST_MASS = 2e15, 1e30


class ReactingCells(NamedTuple):
    """What a kernel needs to let the contents of the cells react."""

    clock: Array
    net: Network
    #: With the axes (reaction, cell), and a factor that turns each into the units of `amounts`.
    rates: Array
    factors: Array
    #: Whether a reaction's rate is the same in all cells.
    uniform: Array
    #: Counts on the lattice and else densities, and how much one particle is; 0 without noise.
    amounts: Array
    unit: float
    #: Whether to fill in the store's `turnover`, which swimmers need for their headings.
    tallies: bool
    turnover: Array
    #: For each part, three temporaries for each reaction, and six more.
    scratch: Array
    room: Array


@inner
def expected(arrays: ReactingCells, r: int, dt: float, start: int, out: Array) -> None:
    """How much of a reaction happens in dt, in each cell of a block."""
    net, rates, scale = arrays.net, arrays.rates[r][start:], dt * arrays.factors[r]
    uniform, everywhere = arrays.uniform[r], scale * arrays.rates[r, 0]
    if not (uniform and net.order[r]):  # Otherwise the first reactant's loop begins the product.
        for i in range(out.size):
            out[i] = everywhere if uniform else scale * rates[i]
    for slot in range(net.order[r]):
        amounts, begun = arrays.amounts[net.reactants[r, slot]][start:], slot > 0 or not uniform
        taken = net.earlier[r, slot] * arrays.unit
        for i in range(out.size):
            out[i] = (out[i] if begun else everywhere) * max(amounts[i] - taken, 0.0)


@inner
def add_changes(net: Network, r: int, start: int, events: Array, out: Array) -> None:
    """Add what these events of reaction r do to each species' row of `out`."""
    for s in range(len(out)):
        change, amounts = net.change[r, s], out[s][start:]
        if change:
            for i in range(events.size):
                amounts[i] += change * events[i]


@inner
def _tally(arrays: ReactingCells, r: int, start: int, events: Array) -> None:
    """Add these events of reaction r to the turnover."""
    if not arrays.tallies:
        return
    for s in range(len(arrays.amounts)):
        change = arrays.net.change[r, s]
        for i in range(events.size):
            arrays.turnover[int(change > 0), s, start + i] += abs(change) * events[i]


@kernel
def _react_densities(
    arrays: ReactingCells, key: int, dt: float, part: int, lo: int, hi: int
) -> None:
    """Two half steps, in which a reaction happens a + √(a·unit)·ξ times.

    In the first, a = a₁ is what `expected` gives for dt/2. In the second, a = (2a₂ − a₁)⁺, where a₂
    is the same after the first.
    """
    count, step, scratch = len(arrays.rates), int(arrays.clock[clock.STEP]), arrays.scratch[part]
    xi = scratch[2 * count].view(np.float32)
    for start in range(lo, hi, BLOCK):
        n = min(BLOCK, hi - start)
        for half in range(2):
            for r in range(count):
                first, events = scratch[r][:n], scratch[count + r][:n]
                expected(arrays, r, dt / 2, start, events)
                for i in range(n):
                    events[i], first[i] = (
                        max(2 * events[i] - first[i], 0.0) if half else events[i],
                        events[i],
                    )
            for r in range(count):
                events = scratch[count + r][:n]
                _tally(arrays, r, start, events)
                if arrays.unit:
                    gaussians(xi, key, step, streams.LEAPS + 2 * r + half, start, n)
                    for i in range(n):
                        events[i] += np.sqrt(events[i] * arrays.unit) * xi[i]
                add_changes(arrays.net, r, start, events, arrays.amounts)


@inner
def _leap(
    arrays: ReactingCells, r: int, means: Array, key: int, stream: int, part: int, start: int
) -> None:
    """Let reaction r happen a Poisson number of times in each cell, with these means."""
    trials, times = arrays.scratch[part, -1], arrays.scratch[part, -2][: means.size]
    for i in range(means.size):
        trials[i], means[i] = MANY_TRIALS, means[i] / MANY_TRIALS
    step = int(arrays.clock[clock.STEP])
    binomials(trials, means, times, arrays.room[part], key, step, stream, start)
    for s in range(len(arrays.amounts)):  # Only a step that is far too long needs this.
        used, amounts = -arrays.net.change[r, s], arrays.amounts[s][start:]
        if used > 0:
            for i in range(means.size):
                times[i] = min(times[i], np.floor(amounts[i] / used))
    _tally(arrays, r, start, times)
    add_changes(arrays.net, r, start, times, arrays.amounts)


@inner
def _keep(cells: Array, count: int, left: Array, chosen: Array) -> int:
    """Move the cells that have time left to the front, and count them."""
    kept = np.uint32(0)
    for j in range(count):
        time = left[j]
        cells[kept], left[kept], chosen[kept] = cells[j], time, chosen[j]
        kept += np.uint32(time > 0)
    return int(np.intp(kept))


@inner
def _one_by_one(
    arrays: ReactingCells, leaps: Array, total: Array, key: int, dt: float, part: int, start: int
) -> None:
    """Gillespie's steps for the reactions whose entry in `leaps` is 0, in a block of cells.

    `total` is how many of those each cell expects in dt. A round gives one event to every cell that
    has time left.
    """
    net, step, scratch = arrays.net, int(arrays.clock[clock.STEP]), arrays.scratch[part]
    left, share, found = scratch[-1], scratch[-2], scratch[-4]
    cells, chosen = scratch[-5].view(np.uint32), scratch[-6].view(np.uint64)
    sums, count = scratch[2 * len(leaps) :], total.size
    for j in range(count):  # The wait is −ln(1 − u)/total, and so longer than u/total.
        first = unit_interval(philox(key, step, streams.REACTIONS, start + j)[0])
        cells[j], left[j] = j, 1.0 if first < total[j] else 0.0
    count = _keep(cells, count, left, chosen)
    for event in range(_MOST_EVENTS):
        if not count:
            return
        total[:count] = 0
        for r in range(len(leaps)):
            rates, leaping, scale = arrays.rates[r][start:], leaps[r], dt * arrays.factors[r]
            for j in range(count):
                found[j] = scale * rates[cells[j]] * (leaping[cells[j]] == 0)
            for slot in range(net.order[r]):
                amounts, taken = (
                    arrays.amounts[net.reactants[r, slot]][start:],
                    net.earlier[r, slot],
                )
                for j in range(count):
                    found[j] *= max(amounts[cells[j]] - taken, 0.0)
            for j in range(count):
                total[j] = sums[r, j] = total[j] + found[j]
        for j in range(count):
            one, other = philox(key, step, streams.REACTIONS + event, start + cells[j])
            found[j], share[j] = unit_interval(one), unit_interval(other)
        for j in range(count):
            left[j], chosen[j] = left[j] + log(1 - found[j]) / total[j], 0
        for r in range(len(leaps) - 1):
            for j in range(count):
                chosen[j] += np.uint64(share[j] * total[j] > sums[r, j])
        count = _keep(cells, count, left, chosen)
        for s in range(len(arrays.amounts)):
            amounts = arrays.amounts[s][start:]
            for j in range(count):
                amounts[cells[j]] += net.change[chosen[j], s]
            if arrays.tallies:
                for j in range(count):
                    change = net.change[chosen[j], s]
                    arrays.turnover[int(change > 0), s, start + cells[j]] += abs(change)
    arrays.clock[clock.FAULT] = clock.TOO_MANY_EVENTS


@kernel
def _react_counts(arrays: ReactingCells, key: int, dt: float, part: int, lo: int, hi: int) -> None:
    """Half a step of the frequent reactions, a whole one of the rare ones, and the other half."""
    count, scratch = len(arrays.rates), arrays.scratch[part]
    first, second = scratch[:count], scratch[count : 2 * count]
    for start in range(lo, hi, BLOCK):
        n, leaps = min(BLOCK, hi - start), 0
        total, now = scratch[-3][:n], scratch[-4][:n]
        for r in range(count):
            half = first[r][:n]
            expected(arrays, r, dt / 2, start, half)
            for s in range(len(arrays.amounts)):
                if arrays.net.change[r, s] < 0:
                    counts = arrays.amounts[s][start:]
                    for i in range(n):
                        half[i] = half[i] if counts[i] > _MANY else 0.0
            for i in range(n):
                leaps += half[i] > _MANY / 2
                half[i] = half[i] if half[i] > _MANY / 2 else 0.0
        if leaps:
            for r in range(count):
                copy(now, 0, first[r], 0, n)
                _leap(arrays, r, now, key, streams.LEAPS + 2 * r * streams.PER_DRAW, part, start)
        total[:] = 0
        for r in range(count):
            half, middle = first[r], second[r][:n]
            expected(arrays, r, dt / 2, start, middle)
            for i in range(n):
                total[i] += 0.0 if half[i] else 2 * middle[i]
        _one_by_one(arrays, first, total, key, dt, part, start)
        if not leaps:
            continue
        for r in range(count):
            half, middle = first[r], second[r]
            expected(arrays, r, dt / 2, start, now)
            for i in range(n):
                middle[i] = max(middle[i] + now[i] - half[i], 0.0) if half[i] else 0.0
        for r in range(count):
            stream = streams.LEAPS + (2 * r + 1) * streams.PER_DRAW
            _leap(arrays, r, second[r][:n], key, stream, part, start)


class CellReactions(Reactions[CellStore]):
    """The reactions of densities, or of the lattice's whole particles."""

    def __init__(self, store: CellStore, index: int = 0) -> None:
        super().__init__(store, index)
        equation, whole, net = store.equation, store.whole_particles, self._net
        self._kernel = _react_counts if whole else _react_densities
        self._rates = CellRates(equation, store.sensor, net)
        self._first_rates = zeros(len(self._changing), store.grid.size)
        self._most = (
            _MOST_IN_A_CELL * store.particle if whole else _LARGEST_MASS / store.grid.volume
        )
        self._exact_up_to = (_MANY + 0.5) * store.particle * whole
        self.arrays = ReactingCells(
            clock=store.clock,
            net=net,
            rates=self._rates.values,
            factors=store.particle ** (net.order - 1.0) if whole else np.ones(len(net.order)),
            uniform=np.array([not each.rate.variables for each in equation.reactions]),
            amounts=store.amounts,
            unit=1.0 if whole else store.particle,
            tallies=equation.is_active,
            turnover=store.turnover,
            scratch=zeros(store.threads.parts, 3 * len(net.order) + 6, ROW),
            room=room_for_draws(store.threads.parts),
        )

    def bounds(self, until: float) -> Bounds:
        store, net = self.store, self._net
        self._rates.update(store.time)
        for r in self._varying:
            net.mean[r], net.typical[r] = store.call(weigh_rates, *self._weighted(r))
        bounds = self._bounds_among(store.sensor.species, 1.0, until)
        if (densest := self._densities[:, 1].max()) > self._most:
            raise Diverged(
                f"the population has exploded: at t = {store.time:.6g} its density has reached "
                f"{densest:.2g}. Limit its growth, as with `2 A -> A`, or end earlier"
            )
        return bounds

    def _weighted(self, r: int) -> tuple[Array, Array]:
        """A reaction's rates and their weights: the first reactant's amounts, or else none."""
        reactants = self.store.equation.reactions[r].reactants
        return self._rates.values[r], self.store.amounts[reactants[0]] if reactants else zeros(0)

    def step(self, key: int, dt: float) -> None:
        store = self.store
        if self.arrays.tallies:
            store.turnover[:] = 0
        super().step(key, dt)

    def _react(self, key: int, dt: float, begin: float, end: float) -> None:
        store = self.store
        store.threads.each(self._kernel, self.arrays, key, dt * (end - begin))
        if store.whole_particles:
            np.multiply(store.amounts, store.particle, out=store.sensor.species)

    def _begin_step(self, time: float) -> None:
        if self._reads_densities:
            self.store.sensor.update()
        self._rates.update(time)

    def _extrapolate_rates(self, time: float) -> Iterator[tuple[int, float]]:
        np.take(self._rates.values, self._changing, axis=0, out=self._first_rates)
        self._begin_step(time)
        for r, first in zip(self._changing, self._first_rates, strict=True):
            yield r, self.store.call(extrapolate, first, *self._weighted(r))
