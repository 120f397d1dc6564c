"""Swimming and Lévy flights. Both add to a particle's push, before it moves."""

import math
from typing import NamedTuple

import numpy as np

from dkrun.formula.program import evaluate
from dkrun.models.equation import Equation
from dkrun.numerics.buffers import BLOCK, Array, zeros
from dkrun.numerics.compiled import Entries, inline, kernel
from dkrun.numerics.elementary import exp, log, on_circle, sin_turns
from dkrun.numerics.random import gaussians, philox, unit_interval
from dkrun.numerics.streams import FLIGHTS, HEADINGS
from dkrun.numerics.threads import Threads
from dkrun.numerics.vectors import largest
from dkrun.solvers import clock
from dkrun.solvers.particles.crowd import Crowd
from dkrun.solvers.particles.step_size import per_speed
from dkrun.solvers.particles.swarm import Swarm


class Gait(NamedTuple):
    rotational_diffusivity: float
    tumble_rate: float
    levy_index: float
    levy_coefficient: float


@inline
def _random_heading(heading: Array, i: int, u: float, v: float) -> None:
    z = 2 * v - 1 if len(heading) == 3 else 0.0
    if len(heading) == 1:
        heading[0, i] = 1.0 if u < 0.5 else -1.0
    else:
        heading[0, i] = np.sqrt(1 - z * z) * sin_turns(u + 0.25)
        heading[1, i] = np.sqrt(1 - z * z) * sin_turns(u)
    if len(heading) == 3:
        heading[2, i] = z


@kernel
def draw_headings(swarm: Swarm, key: int, stream: int, lo: int, hi: int) -> None:
    for i in range(lo, hi):
        one, other = philox(key, int(swarm.clock[clock.STEP]), swarm.stream + stream, i)
        _random_heading(swarm.heading, i, unit_interval(one), unit_interval(other))


@kernel
def _swim(
    swarm: Swarm, gait: Gait, speed: Array, key: int, dt: float, part: int, lo: int, hi: int
) -> None:
    """Push along the heading, and then turn it."""
    heading, step, stream = swarm.heading, int(swarm.clock[clock.STEP]), swarm.stream + HEADINGS
    variance, tumbling = 2 * gait.rotational_diffusivity * dt, -np.expm1(-gait.tumble_rate * dt)
    xi, luck = swarm.noise[part], swarm.jumps[part, 0]
    for start in range(lo, hi, BLOCK):
        n, v = min(BLOCK, hi - start), speed[start:]
        for axis in range(len(heading)):
            push, e = swarm.push[axis][start:], heading[axis][start:]
            for i in range(n):
                push[i] += v[i] * e[i]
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
            _turn_on_sphere(swarm, variance, key, part, start, n)
        if tumbling:
            for i in range(n):
                luck[i] = unit_interval(philox(key, step, stream + 3, start + i)[0])
            for i in range(n):
                if luck[i] < tumbling:
                    one, other = philox(key, step, stream + 4, start + i)
                    _random_heading(heading, start + i, unit_interval(one), unit_interval(other))


@inline
def _turn_on_sphere(swarm: Swarm, variance: float, key: int, part: int, start: int, n: int) -> None:
    """Along a great circle, by a tangent step that gives the exact decay to second order."""
    xi, kicks, deviation = (
        swarm.noise[part],
        swarm.jumps[part],
        np.sqrt(variance / (1 + variance / 6)),
    )
    for axis in range(3):
        gaussians(xi, key, int(swarm.clock[clock.STEP]), swarm.stream + HEADINGS + axis, start, n)
        for i in range(n):
            kicks[axis, i] = deviation * xi[i]
    x, y, z = swarm.heading[0][start:], swarm.heading[1][start:], swarm.heading[2][start:]
    for i in range(n):
        along = kicks[0, i] * x[i] + kicks[1, i] * y[i] + kicks[2, i] * z[i]
        a, b, c = kicks[0, i] - along * x[i], kicks[1, i] - along * y[i], kicks[2, i] - along * z[i]
        angle = np.sqrt(a * a + b * b + c * c) + 1e-30
        sin, cos = sin_turns(angle / (2 * np.pi)) / angle, sin_turns(angle / (2 * np.pi) + 0.25)
        a, b, c = cos * x[i] + sin * a, cos * y[i] + sin * b, cos * z[i] + sin * c
        unit = 1.5 - 0.5 * (a * a + b * b + c * c)
        x[i], y[i], z[i] = unit * a, unit * b, unit * c


@kernel
def _fly(swarm: Swarm, gait: Gait, key: int, dt: float, part: int, lo: int, hi: int) -> None:
    """One Gaussian vector, times the root of a one-sided stable number by Kanter's formula."""
    step, stream, a = int(swarm.clock[clock.STEP]), swarm.stream + FLIGHTS, gait.levy_index / 2
    xi, length = swarm.noise[part], swarm.jumps[part, 0]
    scale = np.log(gait.levy_coefficient * dt) / gait.levy_index + np.log(2.0) / 2
    longest = np.log(30 * largest(swarm.box.length))  # Any longer flight lands anywhere as well.
    for start in range(lo, hi, BLOCK):
        n = min(BLOCK, hi - start)
        for i in range(n):
            one, other = philox(key, step, stream, start + i)
            u, wait = unit_interval(one) / 2, -log(unit_interval(other))
            stable = (
                log(sin_turns(a * u))
                + ((1 - a) * log(sin_turns((1 - a) * u) / wait) - log(sin_turns(u))) / a
            )
            length[i] = exp(min(scale + stable / 2, longest)) / dt
        for axis in range(len(swarm.push)):
            gaussians(xi, key, step, stream + 1 + axis, start, n)
            push = swarm.push[axis][start:]
            for i in range(n):
                push[i] += length[i] * xi[i]


class Propulsion:
    """For one species."""

    def __init__(
        self, equation: Equation, index: int, crowd: Crowd, given_dt: float | None
    ) -> None:
        species, self._index, self._crowd = equation.species[index], index, crowd
        keys = "rotational_diffusivity", "tumble_rate", "levy.index", "levy.coefficient"
        self._gait, self._call = Gait(*map(species.constant, keys)), Entries().call
        self._program = crowd.compile(species.speed.expression) if species.speed else None
        self._varies = bool(species.speed and species.speed.variables)
        self._per_speed = 0.0 if given_dt else per_speed(equation, species)
        self._speeds, self._steady = (
            zeros(0),
            species.constant("speed") if species.speed and not self._varies else 0.0,
        )

    def measure(self) -> None:
        """After the particles have sensed the densities: their speeds, and the step they allow."""
        crowd, swarm, top = self._crowd, self._crowd.swarms[self._index], abs(self._steady)
        if self._program is None:
            return
        if self._speeds.size != crowd.capacity:
            self._speeds = np.full(crowd.capacity, self._steady)
        state, speeds = swarm.clock, self._speeds[: crowd.numbers[self._index]]
        if self._varies:
            self._call(
                evaluate,
                self._program,
                swarm.x,
                swarm.densities,
                1.0,
                float(state[clock.TIME]),
                speeds,
            )
            top = largest(speeds)
        if not math.isfinite(top):
            state[clock.FAULT] = clock.NOT_FINITE
        elif rate := top * self._per_speed:
            state[clock.LIMIT] = min(state[clock.LIMIT], state[clock.SCALE] / rate)

    def push(self, threads: Threads, key: int, dt: float) -> None:
        swarm = self._crowd.swarms[self._index]
        if self._program is not None:
            threads.each(_swim, swarm, self._gait, self._speeds, key, dt)
        if self._gait.levy_coefficient:
            threads.each(_fly, swarm, self._gait, key, dt)
