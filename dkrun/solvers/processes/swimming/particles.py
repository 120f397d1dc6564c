"""Swimming particles. Their speed along the heading adds to their kick before they move."""

import math
from collections.abc import Mapping

import numpy as np

from dkrun.formula.program import evaluate
from dkrun.models.species import Species
from dkrun.numerics.buffers import BLOCK, Array, zeros
from dkrun.numerics.compiled import inline, kernel
from dkrun.numerics.elementary import on_circle, sin_turns
from dkrun.numerics.random import gaussians, philox, unit_interval
from dkrun.numerics.streams import HEADINGS, NEW_HEADINGS
from dkrun.numerics.vectors import largest
from dkrun.solvers.discretisation.particle_arrays import SpeciesArrays
from dkrun.solvers.discretisation.particle_store import ParticleStore
from dkrun.solvers.processes.base import Process
from dkrun.solvers.stepping import clock
from dkrun.solvers.stepping.bounds import Bounds
from dkrun.solvers.stepping.particle_bounds import per_speed, swimming_bounds
from dkrun.solvers.stepping.timescales import time_for


@inline
def _random_heading(heading: Array, i: int, u: float, v: float) -> None:
    """Give particle i a uniform heading, from two uniform numbers."""
    z = 2 * v - 1 if len(heading) == 3 else 0.0
    if len(heading) == 1:
        heading[0, i] = 1.0 if u < 0.5 else -1.0
    else:
        heading[0, i] = np.sqrt(1 - z * z) * sin_turns(u + 0.25)
        heading[1, i] = np.sqrt(1 - z * z) * sin_turns(u)
    if len(heading) == 3:
        heading[2, i] = z


@kernel
def _draw_headings(particles: SpeciesArrays, key: int, stream: int, lo: int, hi: int) -> None:
    for i in range(lo, hi):
        one, other = philox(key, int(particles.clock[clock.STEP]), particles.stream + stream, i)
        _random_heading(particles.heading, i, unit_interval(one), unit_interval(other))


@kernel
def _swim(
    particles: SpeciesArrays,
    speed: Array,
    rotational_diffusivity: float,
    tumble_rate: float,
    key: int,
    dt: float,
    part: int,
    lo: int,
    hi: int,
) -> None:
    """e turns by √(2D_r·dt)·ξ, and tumbles with the chance 1 − e^(−λ·dt).

    The kick gains v times the mean of the old and the new e.
    """
    heading, step, stream = (
        particles.heading,
        int(particles.clock[clock.STEP]),
        particles.stream + HEADINGS,
    )
    variance, tumbling = 2 * rotational_diffusivity * dt, -np.expm1(-tumble_rate * dt)
    xi, luck = particles.noise[part], particles.jumps[part, 0]
    for start in range(lo, hi, BLOCK):
        n = min(BLOCK, hi - start)
        _add_half_run(particles, speed, start, n)
        if variance and len(heading) == 2:
            gaussians(xi, key, step, stream, start, n)
            x, y = heading[0][start:], heading[1][start:]
            turns, sines = np.float32(np.sqrt(variance) / (2 * np.pi)), luck.view(np.float32)
            for i in range(n):
                xi[i], sines[i] = on_circle(turns * xi[i])
            for i in range(n):
                a, b = xi[i] * x[i] - sines[i] * y[i], sines[i] * x[i] + xi[i] * y[i]
                unit = 1.5 - 0.5 * (a * a + b * b)
                x[i], y[i] = unit * a, unit * b
        elif variance:
            _turn_on_sphere(particles, variance, key, part, start, n)
        if tumbling:
            for i in range(n):
                luck[i] = unit_interval(philox(key, step, stream + 3, start + i)[0])
            for i in range(n):
                if luck[i] < tumbling:
                    one, other = philox(key, step, stream + 4, start + i)
                    _random_heading(heading, start + i, unit_interval(one), unit_interval(other))
        _add_half_run(particles, speed, start, n)


@inline
def _add_half_run(particles: SpeciesArrays, speed: Array, start: int, n: int) -> None:
    v = speed[start:]
    for axis in range(len(particles.heading)):
        kick, e = particles.kick[axis][start:], particles.heading[axis][start:]
        for i in range(n):
            kick[i] += v[i] / 2 * e[i]


@inline
def _turn_on_sphere(
    particles: SpeciesArrays, variance: float, key: int, part: int, start: int, n: int
) -> None:
    """Turn 3D headings along great circles, by a Gaussian step in the tangent plane.

    The step's variance is reduced so that ⟨e(dt)·e(0)⟩ is exact to second order in dt.
    """
    xi, kicks, deviation = (
        particles.noise[part],
        particles.jumps[part],
        np.sqrt(variance / (1 + variance / 6)),
    )
    for axis in range(3):
        gaussians(
            xi, key, int(particles.clock[clock.STEP]), particles.stream + HEADINGS + axis, start, n
        )
        for i in range(n):
            kicks[axis, i] = deviation * xi[i]
    x, y, z = (
        particles.heading[0][start:],
        particles.heading[1][start:],
        particles.heading[2][start:],
    )
    for i in range(n):
        along = kicks[0, i] * x[i] + kicks[1, i] * y[i] + kicks[2, i] * z[i]
        a, b, c = kicks[0, i] - along * x[i], kicks[1, i] - along * y[i], kicks[2, i] - along * z[i]
        angle = np.sqrt(a * a + b * b + c * c) + 1e-30
        sin, cos = sin_turns(angle / (2 * np.pi)) / angle, sin_turns(angle / (2 * np.pi) + 0.25)
        a, b, c = cos * x[i] + sin * a, cos * y[i] + sin * b, cos * z[i] + sin * c
        unit = 1.5 - 0.5 * (a * a + b * b + c * c)
        x[i], y[i], z[i] = unit * a, unit * b, unit * c


class ParticleSwimming(Process[ParticleStore]):
    """A swimmer that a reaction has made in this step gets a random heading."""

    @classmethod
    def acts_on(cls, store: ParticleStore, species: Species) -> bool:
        return bool(species.speed)

    def __init__(self, store: ParticleStore, index: int) -> None:
        super().__init__(store, index)
        species, speed = self.species, self.species.terms["speed"]
        self._turning = species.constant("rotational_diffusivity"), species.constant("tumble_rate")
        self._varies = bool(speed.variables) or store.inherits[index]
        self._constant = 0.0 if speed.variables else species.constant("speed")
        self._per_speed = per_speed(store.equation)
        self._speeds = zeros(0)

    def load(self, initial: Mapping[str, Array], key: int) -> None:
        """Draw the headings, unless the particles have brought theirs from the last point."""
        particles, number = self.store.species[self.index], int(self.store.numbers[self.index])
        if not particles.heading[:, :number].any():
            self.store.call(_draw_headings, particles, key, NEW_HEADINGS, 0, number)

    def _set_speeds(self) -> float:
        """Returns the largest."""
        store, s = self.store, self.index
        if self._speeds.size != store.capacity:
            self._speeds = np.full(store.capacity, self._constant)
        if not self._varies:
            return abs(self._constant)
        particles, speeds = store.species[s], self._speeds[: store.numbers[s]]
        store.call(evaluate, store.speeds[s], particles.x, particles.sensed, store.time, speeds)
        return largest(speeds)

    def bounds(self, until: float) -> Bounds:
        if not math.isfinite(top := self._set_speeds()):
            self.store.clock[clock.FAULT] = clock.NOT_FINITE
        bounds = swimming_bounds(self.store.equation, self.species, top * self._per_speed)
        per_length = self.store.move_limits[self.index].per_length
        return bounds._replace(currents=time_for(1, top * per_length)) if per_length else bounds

    def step(self, key: int, dt: float) -> None:
        store, s = self.store, self.index
        if store.equation.reactions:
            first, number = int(store.first_newborn[s]), int(store.numbers[s])
            store.call(_draw_headings, store.species[s], key, NEW_HEADINGS + 1, first, number)
            self._set_speeds()
            if store.inherits[s]:
                self._speeds[first:number] *= store.lived[s, s, first:number]
        store.each(s, _swim, self._speeds, *self._turning, key, dt)
