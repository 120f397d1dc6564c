"""Swimmers as a Gaussian field, or as one without noise.

Swimming is a centred flux, which neither diffuses nor damps the noise. Steps are the third-order
Runge-Kutta ones of Delong, Griffith, Vanden-Eijnden and Donev (Phys. Rev. E 87, 033302, 2013).
Their two noises are drawn at the start of the step, which keeps them Itô's.

The face rates take a drift upwind where D is small. Swimmers need not suffer the diffusion that
this adds, as they spread by themselves. So the smooth part of a drift, as far as their own
diffusivity outweighs it, leaves the table of face rates and joins the centred flux. Where a rise
stays in the table, as at a jump, the centred flux leans towards the density on its high side, so
that no swimmer leaks through a barrier.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from dkrun.numerics.buffers import BLOCK, Array, zeros
from dkrun.numerics.compiled import inline, inner, kernel
from dkrun.numerics.elementary import bernoulli
from dkrun.numerics.random import gaussians
from dkrun.numerics.streams import HEADINGS
from dkrun.numerics.vectors import largest
from dkrun.solvers.discretisation.cell_store import CellStore
from dkrun.solvers.discretisation.face_rates import FaceRates
from dkrun.solvers.processes.base import AddedDiffusion
from dkrun.solvers.processes.motion.cells import measure_rates
from dkrun.solvers.processes.swimming.cells import (
    CellSwimming,
    HeadingFields,
    count_hops,
    swimming_diffusivity,
)
from dkrun.solvers.sensing.stiffness import feedback
from dkrun.solvers.stepping import clock
from dkrun.solvers.stepping.bounds import Bounds
from dkrun.solvers.stepping.field_bounds import Velocities

#: For each stage: the weight of the step's start, that of the second noise, and the stage's share
#: in the whole step. With those shares, the second noise cancels from what crosses a face.
_STAGES = (
    (0.0, (2 * 2**0.5 + 3**0.5) / 5, 1 / 6),
    (3 / 4, (3 * 3**0.5 - 4 * 2**0.5) / 5, 1 / 6),
    (1 / 3, (2**0.5 - 2 * 3**0.5) / 10, 2 / 3),
)
#: The kinds of hop, each of which has a stream for its noise. Those through the faces follow.
_TUMBLE, _TURN, _FIRST_WAY, _KINDS = 0, 1, 2, 8


class Transport(NamedTuple):
    """What `_stage` needs beside the face rates. All but the last have the axes (way, cell)."""

    #: The velocity out through the face that the centred flux carries beside the swimming.
    drift: Array
    #: h² times the rate at which the neighbour this way hops back into the cell.
    returning: Array
    #: The weight of the cell's own density in the centred flux; the neighbour's is 2 minus this.
    own_weight: Array
    #: Room for each cell's mean over the headings.
    means: Array


@kernel
def _centre_drift(
    fields: HeadingFields, rises: Array, drift: Array, persistence: tuple[float, float]
) -> float:
    """Move a part of each face's rise Δ into `drift`, and return the largest |drift|.

    The smooth part of Δ is s, the median of Δ on this face and on the two beside it, which is 0 at
    a jump. Of that, the share min(1, (D_swim/s)²) is moved.
    """
    for axis in range(len(rises)):
        rise, forward, backward = rises[axis], drift[2 * axis], drift[2 * axis + 1]
        ahead, behind = fields.beside[2 * axis], fields.beside[2 * axis + 1]
        inverse_h = np.sqrt(fields.cells.inverse_h2[axis])
        for c in range(rise.size):
            before, after = 0.0 if behind[c] == c else rise[behind[c]], rise[ahead[c]]
            smooth = min(max(rise[c], min(before, after)), max(before, after))
            speed = (abs(fields.speed[c]) + abs(fields.speed[ahead[c]])) / 2
            D = swimming_diffusivity(speed, persistence)
            forward[c] = smooth if abs(smooth) <= D else D * D / smooth
        for c in range(rise.size):
            rise[c], forward[c] = rise[c] - forward[c], -forward[c] * inverse_h
        for c in range(rise.size):
            backward[c] = 0.0 if behind[c] == c else -forward[behind[c]]
    return largest(drift.reshape(-1))


@inline
def _low_side_weight(rise: float, D: float, work: float) -> float:
    """θ, the weight of the lower cell in the centred flux across a face with this rise ≥ 0.

    It is how much the uphill rate R(Δ) = D·B(Δ/D) gains from that flux's `work` w = |velocity|·h:
    θ = (R(Δ − w) − R(Δ + w))/(2w). That is ½ on level ground, and 0 at a high barrier.
    """
    D = max(D, 1e-100)
    work = max(work, 1e-4 * D)
    return D * (bernoulli((rise - work) / D) - bernoulli((rise + work) / D)) / (2 * work)


@kernel
def _link_neighbours(fields: HeadingFields, faces: FaceRates, transport: Transport) -> None:
    """Set `returning` and `own_weight`. At a wall, the neighbour is the cell's mirror image."""
    rates, last, v = faces.rates, len(faces.rates) - 1, fields.speed
    D = faces.terms.diffusivity.values
    for way in range(len(fields.beside)):
        own, opposite = rates[min(way, last)], rates[min(way ^ 1, last)]
        returning, own_weight, drift = (
            transport.returning[way],
            transport.own_weight[way],
            transport.drift[way],
        )
        for c, j in enumerate(fields.beside[way]):
            returning[c], own_weight[c] = own[c] if j == c else opposite[j], 1.0
        if faces.only_diffuses:
            continue
        rises, h = faces.rise[way // 2], 1 / np.sqrt(faces.inverse_h2[way // 2])
        for c, j in enumerate(fields.beside[way]):
            rise = -rises[j] if way % 2 else rises[c]
            if rise and j != c:
                work = ((abs(v[c]) + abs(v[j])) / 2 + abs(drift[c])) * h
                low = _low_side_weight(abs(rise), (D[c] + D[j]) / 2, work)
                own_weight[c] = 2 * low if rise > 0 else 2 - 2 * low


@inner
def _average(values: Array, means: Array) -> None:
    """The mean over the headings, in each cell."""
    means[:] = 0
    for row in values:
        for c in range(means.size):
            means[c] += row[c] / len(values)


@kernel
def _noise(
    fields: HeadingFields,
    key: int,
    dt: float,
    which: int,
    has_rates: bool,
    means: Array,
    out: Array,
) -> None:
    """The first or the second noise of a step. Each kind of hop moves √(rate·ρ·dt/(N·V))·ξ.

    Without `has_rates`, the face rates are all 0.
    """
    cells, rho, flat = fields.cells, fields.amounts, out.reshape(-1)
    (count, size), xi = rho.shape, cells.scratch[0, 0].view(np.float32)
    step, stream = int(cells.clock[clock.STEP]), cells.stream + HEADINGS + _KINDS * which
    scale, row = dt * fields.particle, (size // BLOCK + 1) * BLOCK
    flat[:] = 0
    _average(rho, means)
    for kind in range(_FIRST_WAY + len(fields.ahead) if has_rates else _FIRST_WAY):
        if (kind == _TUMBLE and not fields.tumble) or (kind == _TURN and not fields.spin):
            continue
        for m in range(count):
            own, turned = out[m], (m + 1) % count
            for start in range(0, size, BLOCK):
                stop = min(start + BLOCK, size)
                gaussians(xi, key, step, stream + kind, m * row + start, stop - start)
                if kind == _TUMBLE:
                    for c in range(start, stop):
                        variance = scale * fields.tumble * max(rho[m, c] + means[c], 0.0)
                        own[c] = np.sqrt(variance) * xi[c - start]
                elif kind == _TURN:
                    for c in range(start, stop):
                        variance = scale * fields.spin * max(rho[m, c] + rho[turned, c], 0.0)
                        moved = np.sqrt(variance) * xi[c - start]
                        own[c] -= moved
                        out[turned, c] += moved
                else:
                    way = kind - _FIRST_WAY
                    weight, ahead = scale * cells.inverse_h2[way // 2], fields.ahead[way, m]
                    rates = cells.rates[min(way, len(cells.rates) - 1)]
                    hops = cells.scratch[0, 1][: stop - start]
                    for c in range(start, stop):
                        moved = np.sqrt(weight * rates[c] * max(rho[m, c], 0.0)) * xi[c - start]
                        own[c] -= moved
                        flat[ahead[c]] += moved
                        hops[c - start] = moved
                    if len(cells.crossed) and which == 0:
                        count_hops(fields, way, start, hops)
        if kind == _TUMBLE:  # A tumble keeps a particle in its cell.
            _average(out, means)
            for m in range(count):
                for c in range(size):
                    out[m, c] -= means[c]


@kernel
def _stage(
    fields: HeadingFields,
    transport: Transport,
    now: Array,
    noises: Array,
    dt: float,
    weights: tuple[float, float, float],
    out: Array,
) -> None:
    """out = keep·start + (1 − keep)·(now + dt·∂ρ/∂t + noises[0] + second·noises[1])."""
    cells, flat, v, means = fields.cells, now.reshape(-1), fields.speed, transport.means
    (count, size), (keep, second, share) = now.shape, weights
    _average(now, means)
    for m in range(count):
        rho, rate, left, right = now[m], out[m], now[(m + count - 1) % count], now[(m + 1) % count]
        for c in range(size):
            turning = fields.spin * (left[c] + right[c] - 2 * rho[c])
            rate[c] = turning + fields.tumble * (means[c] - rho[c])
        for way in range(len(fields.ahead)):
            inverse_h2, e = cells.inverse_h2[way // 2], fields.outward[way, m]
            half, ahead, beside = np.sqrt(inverse_h2) / 2, fields.ahead[way, m], fields.beside[way]
            leaving, returning = (
                cells.rates[min(way, len(cells.rates) - 1)],
                transport.returning[way],
            )
            drift, own_weight = transport.drift[way], transport.own_weight[way]
            is_counted = len(cells.crossed) > 0 and way % 2 == 0
            for c in range(size):
                there = flat[ahead[c]]
                near, far = own_weight[c] * rho[c], (2 - own_weight[c]) * there
                carried = e * (v[c] * near + v[beside[c]] * far) + drift[c] * (near + far)
                gain = inverse_h2 * (returning[c] * there - leaving[c] * rho[c]) - half * carried
                rate[c] += gain
                if is_counted:
                    cells.crossed[way // 2, c] -= share * dt * gain
        start = fields.amounts[m]
        for c in range(size):
            rate[c] = rho[c] + dt * rate[c]
        if fields.particle:
            for c in range(size):
                rate[c] += noises[0, m, c] + second * noises[1, m, c]
        for c in range(size):
            rate[c] += keep * (start[c] - rate[c])


class GaussianSwimming(CellSwimming):
    def __init__(self, store: CellStore, index: int) -> None:
        super().__init__(store, index)
        shape, faces = self.fields.amounts.shape, self.fields.beside.shape
        self._transport = Transport._make([*zeros(3, *faces), zeros(store.grid.size)])
        self._stage_values, self._noises = (
            store.temporary(n, 2, *shape) for n in ("stages", "noises")
        )
        #: Whether any face rate is above 0.
        self._has_rates = False
        #: Whether its D or its speed depends on its own local density.
        self._senses_itself = any(
            feedback(store.equation, key)[0][index, index] for key in ("diffusivity", "speed")
        )

    def _share_out(self, initial: Mapping[str, Array], generator: np.random.Generator) -> None:
        """The headings get shot noise wherever the total has it."""
        rho, total, particle = self.fields.amounts, self.cells.rho, self.store.particle
        rho[:] = total / len(rho)
        if particle and initial.get("sampling") == "independent":
            rho[:] = particle * self._drawn(np.rint(total / particle), generator)
        elif particle and "N" in initial:  # The start is the end of a noisy run.
            noise = np.sqrt(particle * np.maximum(rho, 0)) * generator.standard_normal(rho.shape)
            rho += noise - noise.mean(axis=0)

    def _bounds_at(self, speed: float, waves: float) -> Bounds:
        call, fields, drift = self.store.call, self.fields, 0.0
        if not self.faces.only_diffuses:
            drift = call(
                _centre_drift, fields, self.faces.rise, self._transport.drift, self.persistence
            )
        found = call(measure_rates, self.inputs, self.terms.flow)
        call(_link_neighbours, fields, self.faces, self._transport)
        self._has_rates = found.leaving > 0
        fastest = Velocities(speed, waves, drift)
        return self._rule.runge_kutta(found, fastest, noisy=bool(fields.particle))

    def _move(self, key: int, dt: float) -> None:
        call, fields, transport = self.store.call, self.fields, self._transport
        if fields.particle:
            for which, noise in enumerate(self._noises):
                call(_noise, fields, key, dt, which, self._has_rates, transport.means, noise)
        now = fields.amounts
        for number, weights in enumerate(_STAGES):
            if number and self._senses_itself:
                self._follow_stage(now)
            out = self._stage_values[number % 2]
            call(_stage, fields, transport, now, self._noises, dt, weights, out)
            now = out
        fields.amounts[:] = now

    def _follow_stage(self, amounts: Array) -> None:
        """Set D, the speed and the face rates for the density of a Runge-Kutta stage.

        Held for the whole step, they would make it Euler's for the finest waves, whose variance
        would then be too large.
        """
        amounts.sum(axis=0, out=self.cells.rho)
        self.store.sensor.update()
        self.terms.update(self.store.time)
        self._bounds()

    def _follow_reactions(self, lost: Array, gained: Array, generator: np.random.Generator) -> None:
        rho, particle = self.fields.amounts, self.store.particle
        before = rho.sum(axis=0)
        share = np.minimum(np.divide(lost, before, out=np.zeros(before.shape), where=before > 0), 1)
        variance = particle * (share * np.maximum(rho, 0) + gained / len(rho))
        rho *= 1 - share
        if particle:
            rho += np.sqrt(variance) * generator.standard_normal(rho.shape)
        rho += (self.cells.rho - rho.sum(axis=0)) / len(rho)

    def added_diffusion(self) -> AddedDiffusion:
        """Unlike Euler's steps, these take nothing from D under a drift.

        The centred flux adds b·(w − 1)·h/2, for its drift b and the weight w of the upstream cell.
        """
        weights, transport = np.abs(self.cells.rho), self._transport
        leaning = (transport.drift * (transport.own_weight - 1))[::2] @ weights
        added = float(np.max(leaning * self.store.grid.spacing)) / 2
        return self._as_shares(super().added_diffusion().by_drift * self._spread() + added)
