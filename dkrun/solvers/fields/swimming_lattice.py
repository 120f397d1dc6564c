"""Whole active particles on the lattice, which hop, turn or tumble in one multinomial draw.

They hop at Scharfetter and Gummel's rates for their whole velocity. Without diffusion that is
downstream, which keeps Poisson's variance but adds a diffusivity v·h/2.
"""

import functools

import numpy as np

from dkrun.numerics import streams
from dkrun.numerics.binomial import room_for_draws, take_share
from dkrun.numerics.buffers import BLOCK, Array, zeros
from dkrun.numerics.compiled import kernel
from dkrun.numerics.elementary import bernoulli
from dkrun.solvers import clock
from dkrun.solvers.fields.headed import Headed, Swimmers
from dkrun.solvers.timescales import time_for

#: dt times the fastest rate of leaving, and times the rate at which a heading is forgotten.
_SAFETY, _TURNING_STEP = 0.8, 0.02
#: NumPy's hypergeometric draws need fewer particles than this.
_HYPERGEOMETRIC = 10**9


@kernel
def _hop(headed: Headed, key: int, dt: float, room: Array, change: Array, tumblers: Array) -> None:
    """The ways are those through the faces, then the two turns, then a tumble."""
    cells, (count, size), faces = headed.cells, headed.amounts.shape, len(headed.ahead)
    step, flat, scratch = int(cells.clock[clock.STEP]), change.reshape(-1), cells.scratch[0]
    left, rest, chance = scratch[0], scratch[1], scratch[2]
    flat[:], row = 0, -(-size // 4) * 4  # Counters come in fours.
    for start in range(0, size, BLOCK):
        n = min(BLOCK, size - start)
        D, v, taken = (
            cells.terrain.diffusivity.values[start:],
            headed.speed.values[start:],
            scratch[3][:n],
        )
        tumblers[:] = 0
        for m in range(count):
            amounts = headed.amounts[m][start:]
            for i in range(n):
                left[i], rest[i] = amounts[i], 1.0
            for way in range(faces + 3):
                if way < faces:
                    inverse_h, e, drift = (
                        np.sqrt(cells.inverse_h2[way // 2]),
                        headed.outward[way, m],
                        headed.drift[way][start:],
                    )
                    for i in range(n):
                        diffusing = max(D[i], 1e-100) * inverse_h
                        chance[i] = (
                            dt
                            * inverse_h
                            * diffusing
                            * bernoulli(-(v[i] * e + drift[i]) / diffusing)
                        )
                elif rate := headed.spin if way < faces + 2 else headed.tumble:
                    chance[:n] = dt * rate
                else:
                    continue
                stream = cells.stream + streams.HOPS + way * streams.PER_DRAW
                take_share(left, rest, chance, taken, room, key, step, stream, m * row + start)
                if way < faces:
                    ahead = headed.ahead[way, m][start:]
                    for i in range(n):
                        flat[ahead[i]] += taken[i]
                else:
                    turned = (m + (1 if way == faces else count - 1)) % count
                    target = change[turned][start:] if way < faces + 2 else tumblers[0:]
                    for i in range(n):
                        target[i] += taken[i]
            for i in range(n):
                change[m, start + i] += left[i] - amounts[i]
        for m in range(count * (headed.tumble > 0)):
            chance[:n], rest[:n] = 1.0, count - m
            stream = cells.stream + streams.TUMBLES + m * streams.PER_DRAW
            take_share(tumblers, rest, chance, taken, room, key, step, stream, start)
            for i in range(n):
                change[m, start + i] += taken[i]


class WholeSwimmers(Swimmers):
    @functools.cached_property
    def _room(self) -> tuple[Array, Array, Array]:
        return room_for_draws(1)[0], zeros(*self.headed.amounts.shape), zeros(BLOCK)

    def _limits(
        self, D: float, speed: float, drift: float, pair_rate: float
    ) -> tuple[float, float]:
        headed, inverse_h2 = self.headed, self.headed.cells.inverse_h2
        leaving = 2 * D * inverse_h2.sum() + 2 * headed.spin + headed.tumble + pair_rate / 2
        leaving += speed * np.sqrt(inverse_h2.sum()) + 2 * drift * np.sqrt(inverse_h2).sum()
        return min(
            time_for(_SAFETY, leaving), time_for(_TURNING_STEP, self._turning_rate)
        ), time_for(1, leaving)

    def move(self, key: int, dt: float) -> None:
        self._call(_hop, self.headed, key, dt, *self._room)
        self.headed.amounts[:] += self._room[1]

    def follow_reactions(self, lost: Array, gained: Array, generator: np.random.Generator) -> None:
        amounts = self.headed.amounts
        rest = amounts.sum(axis=0).astype(np.int64)
        lost = np.minimum(lost.astype(np.int64), rest)
        for row in amounts:
            own = row.astype(np.int64)
            if rest.max() < _HYPERGEOMETRIC:
                taken = generator.hypergeometric(own, rest - own, lost)
            else:
                taken = np.clip(
                    generator.binomial(lost, own / np.maximum(rest, 1)), lost - rest + own, own
                )
            row -= taken
            lost, rest = lost - taken, rest - own
        born = (self._total - amounts.sum(axis=0)).astype(np.int64)
        amounts += generator.multinomial(born, np.full(len(amounts), 1 / len(amounts))).T

    def added_diffusion(self) -> float:
        """Against D + v²/(d·γ), where a run is taken to be no longer than the box."""
        headed, grid, weights = self.headed, self._grid, self._total
        if not weights.sum():
            return 0.0
        D, v, drift = (
            np.average(each, weights=weights)
            for each in (
                headed.cells.terrain.diffusivity.values,
                np.abs(headed.speed.values),
                np.abs(headed.drift).max(axis=0),
            )
        )
        half_peclet = (
            np.abs(v * headed.outward[0] + drift) * max(grid.spacing) / (2 * D + 1e-100) + 1e-9
        )
        added = (D + 5e-101) * np.mean(half_peclet / np.tanh(half_peclet) - 1)
        turning = max(self._turning_rate, v / max(grid.length), 1e-300)
        return float(added / (D + v**2 / (grid.dimension * turning) + 1e-100))
