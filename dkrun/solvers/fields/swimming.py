"""An active Gaussian field, or one without noise.

Fluxes are centred, so they neither diffuse nor damp the noise, and steps are the third-order
Runge-Kutta ones of Delong, Griffith, Vanden-Eijnden and Donev (Phys. Rev. E 87, 033302, 2013).
Their two noises are drawn at the start of the step, which keeps them Itô's.
"""

import functools
import math

import numpy as np

from dkrun.numerics.buffers import BLOCK, Array, zeros
from dkrun.numerics.compiled import inner, kernel
from dkrun.numerics.random import gaussians
from dkrun.numerics.streams import HEADINGS
from dkrun.solvers import clock
from dkrun.solvers.fields.headed import Headed, Swimmers
from dkrun.solvers.timescales import time_for

#: For each stage, the weight of the step's start and that of the second noise.
_STAGES = (
    (0.0, (2 * 2**0.5 + 3**0.5) / 5),
    (3 / 4, (3 * 3**0.5 - 4 * 2**0.5) / 5),
    (1 / 3, (2**0.5 - 2 * 3**0.5) / 10),
)
#: dt times the fastest rate of decay, and times that of advection.
_DECAY_STEP, _COURANT = 1.0, 0.8
#: A step damps a wave by (ω·dt)⁴/12. That may be this share of the damping that noise offsets.
_DAMPING, _LEAST_COURANT = 0.03, 0.04


@inner
def _centre(values: Array, means: Array) -> None:
    means[:] = 0
    for row in values:
        for c in range(means.size):
            means[c] += row[c] / len(values)


@kernel
def _noise(
    headed: Headed, key: int, dt: float, which: int, has_D: bool, means: Array, out: Array
) -> None:
    """Each kind of hop moves √(rate·ρ·dt/(N·V))·ξ."""
    cells, rho, flat = headed.cells, headed.amounts, out.reshape(-1)
    (count, size), xi, D = (
        rho.shape,
        cells.scratch[0, 0].view(np.float32),
        cells.terrain.diffusivity.values,
    )
    step, stream, scale = (
        int(cells.clock[clock.STEP]),
        cells.stream + HEADINGS + 8 * which,
        dt * headed.particle,
    )
    flat[:] = 0
    _centre(rho, means)
    for kind in range(2 + len(headed.ahead) * has_D):
        if (kind == 0 and not headed.tumble) or (kind == 1 and not headed.spin):
            continue
        for m in range(count):
            own, turned = out[m], (m + 1) % count
            for start in range(0, size, BLOCK):
                stop = min(start + BLOCK, size)
                gaussians(
                    xi,
                    key,
                    step,
                    stream + kind,
                    m * (size // BLOCK + 1) * BLOCK + start,
                    stop - start,
                )
                if kind == 0:
                    for c in range(start, stop):
                        own[c] = (
                            np.sqrt(scale * headed.tumble * max(rho[m, c] + means[c], 0.0))
                            * xi[c - start]
                        )
                elif kind == 1:
                    for c in range(start, stop):
                        moved = (
                            np.sqrt(scale * headed.spin * max(rho[m, c] + rho[turned, c], 0.0))
                            * xi[c - start]
                        )
                        own[c] -= moved
                        out[turned, c] += moved
                else:
                    weight, ahead = (
                        scale * cells.inverse_h2[(kind - 2) // 2],
                        headed.ahead[kind - 2, m],
                    )
                    for c in range(start, stop):
                        moved = np.sqrt(weight * D[c] * max(rho[m, c], 0.0)) * xi[c - start]
                        own[c] -= moved
                        flat[ahead[c]] += moved
        if kind == 0:  # A tumble keeps a particle in its cell.
            _centre(out, means)
            for m in range(count):
                for c in range(size):
                    out[m, c] -= means[c]


@kernel
def _stage(
    headed: Headed,
    now: Array,
    noises: Array,
    dt: float,
    keep: float,
    second: float,
    means: Array,
    out: Array,
) -> None:
    cells, flat, v = headed.cells, now.reshape(-1), headed.speed.values
    (count, size), D = now.shape, cells.terrain.diffusivity.values
    _centre(now, means)
    for m in range(count):
        rho, rate, left, right = now[m], out[m], now[(m + count - 1) % count], now[(m + 1) % count]
        for c in range(size):
            rate[c] = headed.spin * (left[c] + right[c] - 2 * rho[c]) + headed.tumble * (
                means[c] - rho[c]
            )
        for way in range(len(headed.ahead)):
            inverse_h2, e = cells.inverse_h2[way // 2], headed.outward[way, m]
            half, ahead, beside, drift = (
                np.sqrt(inverse_h2) / 2,
                headed.ahead[way, m],
                headed.beside[way],
                headed.drift[way],
            )
            for c in range(size):
                there, j = flat[ahead[c]], beside[c]
                carried = e * (v[c] * rho[c] + v[j] * there) + drift[c] * (rho[c] + there)
                rate[c] += inverse_h2 * (D[j] * there - D[c] * rho[c]) - half * carried
        start = headed.amounts[m]
        for c in range(size):
            rate[c] = rho[c] + dt * rate[c]
        if len(noises):
            for c in range(size):
                rate[c] += noises[0, m, c] + second * noises[1, m, c]
        for c in range(size):
            rate[c] += keep * (start[c] - rate[c])


class SmoothSwimmers(Swimmers):
    @functools.cached_property
    def _room(self) -> tuple[Array, Array, Array]:
        shape = self.headed.amounts.shape
        return zeros(2, *shape), zeros(2 * bool(self.headed.particle), *shape), zeros(shape[1])

    def _limits(
        self, D: float, speed: float, drift: float, pair_rate: float
    ) -> tuple[float, float]:
        headed, inverse_h2 = self.headed, self.headed.cells.inverse_h2
        self._diffuses = D > 0
        decay = 4 * D * inverse_h2.sum() + 4 * headed.spin + headed.tumble + pair_rate
        advection = speed * math.sqrt(inverse_h2.sum()) + drift * np.sqrt(inverse_h2).sum()
        automatic = time_for(1, decay / _DECAY_STEP + advection / _COURANT)
        if headed.particle and advection:
            damping = self._turning_rate / 2 + 2 * D * inverse_h2.sum()
            gentle = (24 * _DAMPING * damping / advection**4) ** (1 / 3)
            automatic = min(automatic, max(gentle, _LEAST_COURANT / advection))
        return automatic, time_for(1, decay / 2.5 + advection / 1.7)

    def move(self, key: int, dt: float) -> None:
        headed, (stages, noises, means) = self.headed, self._room
        for which, noise in enumerate(noises):
            self._call(_noise, headed, key, dt, which, self._diffuses, means, noise)
        now = headed.amounts
        for number, (keep, second) in enumerate(_STAGES):
            self._call(_stage, headed, now, noises, dt, keep, second, means, stages[number % 2])
            now = stages[number % 2]
        headed.amounts[:] = now

    def follow_reactions(self, lost: Array, gained: Array, generator: np.random.Generator) -> None:
        rho = self.headed.amounts
        before = rho.sum(axis=0)
        share = np.minimum(np.divide(lost, before, out=np.zeros(before.shape), where=before > 0), 1)
        variance = self.headed.particle * (share * np.maximum(rho, 0) + gained / len(rho))
        rho *= 1 - share
        if self.headed.particle:
            rho += np.sqrt(variance) * generator.standard_normal(rho.shape)
        rho += (self._total - rho.sum(axis=0)) / len(rho)
