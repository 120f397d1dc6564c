"""Reactions within each cell, at rates that are held for a step.

Many events are drawn at once in two half steps, the second at rates extrapolated from the first
(Anderson and Mattingly's weak trapezoidal rule). That is of second order in the mean and in the
variance, and without noise it is the midpoint rule. On the lattice, reactions that happen only a
few times take Gillespie's exact steps in between, so they compete for the same particles.
"""

from typing import NamedTuple

import numpy as np

from dkrun.errors import Diverged
from dkrun.models.equation import Equation
from dkrun.numerics import streams
from dkrun.numerics.binomial import MANY_TRIALS, binomials, room_for_draws
from dkrun.numerics.buffers import BLOCK, ROW, Array, zeros
from dkrun.numerics.compiled import Entries, copy, inner, kernel
from dkrun.numerics.elementary import log
from dkrun.numerics.random import gaussians, philox, unit_interval
from dkrun.numerics.threads import Threads
from dkrun.solvers import clock
from dkrun.solvers.base import Settings
from dkrun.solvers.fields.densities import Densities
from dkrun.solvers.network import CellRates, Network, limit_step, measure_crowding, network_of

#: A reaction that happens more often than this in a step is not followed event by event.
_MANY = 10.0
_MOST_EVENTS = streams.LEAPS - streams.REACTIONS
#: The most particles that a cell's count holds exactly, and the largest mass of a field.
_MOST_IN_A_CELL, _LARGEST_MASS = 2e15, 1e30


class Vessels(NamedTuple):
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
    #: If it is wanted, how much of each species this step has used up, and made.
    turnover: Array
    #: For each part, three temporaries for each reaction, and six more.
    scratch: Array
    room: Array


@inner
def expected(vessels: Vessels, r: int, dt: float, start: int, out: Array) -> None:
    """How much of a reaction happens in dt, in each cell of a block."""
    net, rates, scale = vessels.net, vessels.rates[r][start:], dt * vessels.factors[r]
    uniform, everywhere = vessels.uniform[r], scale * vessels.rates[r, 0]
    for i in range(0 if uniform and net.order[r] else out.size):
        out[i] = everywhere if uniform else scale * rates[i]
    for slot in range(net.order[r]):
        amounts, begun = vessels.amounts[net.reactants[r, slot]][start:], slot > 0 or not uniform
        taken = net.earlier[r, slot] * vessels.unit
        for i in range(out.size):
            out[i] = (out[i] if begun else everywhere) * max(amounts[i] - taken, 0.0)


@inner
def add_changes(net: Network, r: int, start: int, events: Array, out: Array) -> None:
    for s in range(len(out)):
        change, amounts = net.change[r, s], out[s][start:]
        for i in range(events.size * (change != 0)):
            amounts[i] += change * events[i]


@inner
def _tally(vessels: Vessels, r: int, start: int, events: Array) -> None:
    for s in range(vessels.turnover.shape[1]):
        change = vessels.net.change[r, s]
        for i in range(events.size):
            vessels.turnover[int(change > 0), s, start + i] += abs(change) * events[i]


@kernel
def react_smoothly(vessels: Vessels, key: int, dt: float, part: int, lo: int, hi: int) -> None:
    count, step, scratch = len(vessels.rates), int(vessels.clock[clock.STEP]), vessels.scratch[part]
    xi = scratch[2 * count].view(np.float32)
    for start in range(lo, hi, BLOCK):
        n = min(BLOCK, hi - start)
        for half in range(2):
            for r in range(count):
                first, events = scratch[r][:n], scratch[count + r][:n]
                expected(vessels, r, dt / 2, start, events)
                for i in range(n):
                    events[i], first[i] = (
                        max(2 * events[i] - first[i], 0.0) if half else events[i],
                        events[i],
                    )
            for r in range(count):
                events = scratch[count + r][:n]
                _tally(vessels, r, start, events)
                if vessels.unit:
                    gaussians(xi, key, step, streams.LEAPS + 2 * r + half, start, n)
                    for i in range(n):
                        events[i] += np.sqrt(events[i] * vessels.unit) * xi[i]
                add_changes(vessels.net, r, start, events, vessels.amounts)


@inner
def _leap(
    vessels: Vessels, r: int, means: Array, key: int, stream: int, part: int, start: int
) -> None:
    trials, times = vessels.scratch[part, -1], vessels.scratch[part, -2][: means.size]
    for i in range(means.size):
        trials[i], means[i] = MANY_TRIALS, means[i] / MANY_TRIALS
    step = int(vessels.clock[clock.STEP])
    binomials(trials, means, times, vessels.room[part], key, step, stream, start)
    for s in range(len(vessels.amounts)):  # Only a step that is far too long needs this.
        used, amounts = -vessels.net.change[r, s], vessels.amounts[s][start:]
        for i in range(means.size * (used > 0)):
            times[i] = min(times[i], np.floor(amounts[i] / used))
    _tally(vessels, r, start, times)
    add_changes(vessels.net, r, start, times, vessels.amounts)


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
    vessels: Vessels, leaps: Array, total: Array, key: int, dt: float, part: int, start: int
) -> None:
    """Gillespie's steps for what takes no `leaps`, with an event of every cell in each round."""
    net, step, scratch = vessels.net, int(vessels.clock[clock.STEP]), vessels.scratch[part]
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
            rates, leaping, scale = vessels.rates[r][start:], leaps[r], dt * vessels.factors[r]
            for j in range(count):
                found[j] = scale * rates[cells[j]] * (leaping[cells[j]] == 0)
            for slot in range(net.order[r]):
                amounts, taken = (
                    vessels.amounts[net.reactants[r, slot]][start:],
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
        for s in range(len(vessels.amounts)):
            amounts = vessels.amounts[s][start:]
            for j in range(count):
                amounts[cells[j]] += net.change[chosen[j], s]
            for j in range(count * (vessels.turnover.size > 0)):
                change = net.change[chosen[j], s]
                vessels.turnover[int(change > 0), s, start + cells[j]] += abs(change)
    vessels.clock[clock.FAULT] = clock.UNSTABLE


@kernel
def react_whole(vessels: Vessels, key: int, dt: float, part: int, lo: int, hi: int) -> None:
    count, scratch = len(vessels.rates), vessels.scratch[part]
    first, second = scratch[:count], scratch[count : 2 * count]
    for start in range(lo, hi, BLOCK):
        n, leaps = min(BLOCK, hi - start), 0
        total, now = scratch[-3][:n], scratch[-4][:n]
        for r in range(count):
            half = first[r][:n]
            expected(vessels, r, dt / 2, start, half)
            for i in range(n):
                leaps += half[i] > _MANY / 2
                half[i] = half[i] if half[i] > _MANY / 2 else 0.0
        for r in range(count * (leaps > 0)):
            copy(now, 0, first[r], 0, n)
            _leap(vessels, r, now, key, streams.LEAPS + 2 * r * streams.PER_DRAW, part, start)
        total[:] = 0
        for r in range(count):
            half, middle = first[r], second[r][:n]
            expected(vessels, r, dt / 2, start, middle)
            for i in range(n):
                total[i] += 0.0 if half[i] else 2 * middle[i]
        _one_by_one(vessels, first, total, key, dt, part, start)
        for r in range(count * (leaps > 0)):
            half, middle = first[r], second[r]
            expected(vessels, r, dt / 2, start, now)
            for i in range(n):
                middle[i] = max(middle[i] + now[i] - half[i], 0.0) if half[i] else 0.0
        for r in range(count * (leaps > 0)):
            stream = streams.LEAPS + (2 * r + 1) * streams.PER_DRAW
            _leap(vessels, r, second[r][:n], key, stream, part, start)


class Reactor:
    """The reactions of a field; where `counts` has rows, those of the lattice's particles."""

    def __init__(
        self,
        equation: Equation,
        settings: Settings,
        state: Array,
        fields: Densities,
        threads: Threads,
        counts: Array,
    ) -> None:
        grid, net = equation.grid, network_of(equation)
        whole = bool(len(counts))
        self._fields, self._threads, self._kernel = (
            fields,
            threads,
            react_whole if whole else react_smoothly,
        )
        self._rates, self._crowding = (
            CellRates(equation, fields, net),
            zeros(len(equation.species), 2),
        )
        self._particle = 1 / (settings.N * grid.cell_volume) if settings.N else 0.0
        self._limits = 1 / grid.volume, settings.dt or 0.0, state
        self._densest = (
            _LARGEST_MASS / grid.volume if not whole else _MOST_IN_A_CELL * self._particle
        )
        self._call = Entries().call
        self.vessels = Vessels(
            clock=state,
            net=net,
            rates=self._rates.values,
            factors=np.ones(len(net.order)) if not whole else self._particle ** (net.order - 1.0),
            uniform=np.array([not each.rate.variables for each in equation.reactions]),
            amounts=fields.species if not whole else counts,
            unit=self._particle if not whole else 1.0,
            turnover=zeros(2, len(equation.species) * equation.is_active, grid.size),
            scratch=zeros(threads.parts, 3 * len(net.order) + 6, ROW),
            room=room_for_draws(threads.parts),
        )

    def measure(self, time: float) -> None:
        self._rates.update(time)
        self._call(measure_crowding, self._fields.species, 1.0, self._crowding)
        if (densest := self._crowding[:, 1].max()) > self._densest:
            raise Diverged(
                f"the population has exploded: at t = {time:.6g} its density has reached "
                f"{densest:.2g}. Limit its growth, as with `2 A -> A`, or end earlier"
            )
        self._call(limit_step, self.vessels.net, self._crowding, *self._limits)

    def react(self, key: int, dt: float) -> None:
        self.vessels.turnover[:] = 0
        self._threads.each(self._kernel, self.vessels, key, dt)
