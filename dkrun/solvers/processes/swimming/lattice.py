"""Whole swimmers on the lattice, which hop, turn or tumble in one multinomial draw.

They hop at the face rates, with the work of their swimming taken off each face's rise. Without
diffusion that is downstream, which keeps Poisson's variance but adds a diffusivity v·h/2.
"""

from collections.abc import Mapping

import numpy as np

from dkrun.numerics import streams
from dkrun.numerics.binomial import padded_for_draws, room_for_draws, take_share
from dkrun.numerics.buffers import BLOCK, Array, zeros
from dkrun.numerics.compiled import inner, kernel
from dkrun.numerics.vectors import largest
from dkrun.solvers.discretisation.cell_store import CellStore
from dkrun.solvers.discretisation.face_rates import FaceRates, fit_rates, rise_along
from dkrun.solvers.processes.base import AddedDiffusion
from dkrun.solvers.processes.motion.cells import measure_rates
from dkrun.solvers.processes.swimming.cells import CellSwimming, HeadingFields, count_hops
from dkrun.solvers.stepping import clock
from dkrun.solvers.stepping.bounds import Bounds
from dkrun.solvers.stepping.field_bounds import Velocities

#: NumPy's hypergeometric draws need fewer particles than this.
_HYPERGEOMETRIC = 10**9


@inner
def _hop_chances(
    fields: HeadingFields, faces: FaceRates, m: int, way: int, start: int, dt: float, out: Array
) -> None:
    """rate·dt for heading m through one face of a block of cells, at the rise Δ − v·e·h."""
    rise, v, inverse_h2 = (
        faces.scratch[0][: out.size],
        fields.speed[start:],
        faces.inverse_h2[way // 2],
    )
    reach = fields.outward[way, m] / np.sqrt(inverse_h2)
    rise_along(faces, way, start, rise)
    for i in range(out.size):
        rise[i] -= v[i] * reach
    fit_rates(faces, way, start, rise, out)
    for i in range(out.size):
        out[i] *= dt * inverse_h2


@kernel
def _hop(
    fields: HeadingFields,
    faces: FaceRates,
    key: int,
    dt: float,
    room: Array,
    change: Array,
    tumblers: Array,
) -> None:
    """Draw each count's `change`. A swimmer may leave by a face, turn either way, or tumble."""
    cells, (count, size), ways = fields.cells, fields.amounts.shape, len(fields.ahead)
    step, flat, scratch = int(cells.clock[clock.STEP]), change.reshape(-1), cells.scratch[0]
    left, rest, chance = scratch[0], scratch[1], scratch[2]
    flat[:], row = 0, padded_for_draws(size)
    for start in range(0, size, BLOCK):
        n = min(BLOCK, size - start)
        taken = scratch[3][:n]
        tumblers[:] = 0
        for m in range(count):
            amounts = fields.amounts[m][start:]
            for i in range(n):
                left[i], rest[i] = amounts[i], 1.0
            for way in range(ways + 3):
                if way < ways:
                    _hop_chances(fields, faces, m, way, start, dt, chance[:n])
                elif rate := fields.spin if way < ways + 2 else fields.tumble:
                    chance[:n] = dt * rate
                else:
                    continue
                stream = cells.stream + streams.HOPS + way * streams.PER_DRAW
                take_share(left, rest, chance, taken, room, key, step, stream, m * row + start)
                if way < ways:
                    ahead = fields.ahead[way, m][start:]
                    for i in range(n):
                        flat[ahead[i]] += taken[i]
                    if len(cells.crossed):
                        count_hops(fields, way, start, taken)
                else:
                    turned = (m + (1 if way == ways else count - 1)) % count
                    target = change[turned][start:] if way < ways + 2 else tumblers[0:]
                    for i in range(n):
                        target[i] += taken[i]
            for i in range(n):
                change[m, start + i] += left[i] - amounts[i]
        if fields.tumble:
            for m in range(count):
                chance[:n], rest[:n] = 1.0, count - m
                stream = cells.stream + streams.TUMBLES + m * streams.PER_DRAW
                take_share(tumblers, rest, chance, taken, room, key, step, stream, start)
                for i in range(n):
                    change[m, start + i] += taken[i]


class LatticeSwimming(CellSwimming):
    def __init__(self, store: CellStore, index: int) -> None:
        super().__init__(store, index)
        self._change = store.temporary("change", *self.fields.amounts.shape)
        self._room, self._tumblers = room_for_draws(1)[0], zeros(BLOCK)

    def _share_out(self, initial: Mapping[str, Array], generator: np.random.Generator) -> None:
        self.fields.amounts[:] = self._drawn(self.store.amounts[self.index], generator)

    def _bounds_at(self, speed: float, waves: float) -> Bounds:
        rises = zip(self.faces.rise, self.store.grid.spacing, strict=True)
        found = self.store.call(measure_rates, self.inputs, self.terms.flow)
        drift = max(largest(rise) / h for rise, h in rises)
        return self._rule.lattice(found, Velocities(speed, waves, drift))

    def _move(self, key: int, dt: float) -> None:
        room = self._room, self._change, self._tumblers
        self.store.call(_hop, self.fields, self.faces, key, dt, *room)
        self.fields.amounts[:] += self._change

    def _follow_reactions(self, lost: Array, gained: Array, generator: np.random.Generator) -> None:
        amounts = self.fields.amounts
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
        amounts += self._drawn(self.store.amounts[self.index] - amounts.sum(axis=0), generator)

    def added_diffusion(self) -> AddedDiffusion:
        """Swimming adds what D·Pe/2·coth(Pe/2) gains when it joins the drift, at a typical cell."""
        passive, weights = super().added_diffusion(), self.store.amounts[self.index]
        if not weights.sum():
            return passive
        spacing = np.array(self.store.grid.spacing)
        D, v, drift, spread = (
            np.average(each, weights=weights)
            for each in (
                self.faces.terms.diffusivity.values + 5e-101,
                np.abs(self.fields.speed),
                np.abs(self.faces.rise / spacing[:, None]).max(axis=0),
                self._diffusivity() + 1e-100,
            )
        )
        swimming, resting = (
            np.abs(velocity) * spacing.max() / (2 * D) + 1e-9
            for velocity in (v * self.fields.outward[0] + drift, drift)
        )
        added = D * (np.mean(swimming / np.tanh(swimming)) - resting / np.tanh(resting))
        return passive._replace(by_swimming=float(added / spread))
