"""Lévy flights of particles, which add to a particle's kick before it moves."""

import numpy as np

from dkrun.models.species import Species
from dkrun.numerics.buffers import BLOCK
from dkrun.numerics.compiled import kernel
from dkrun.numerics.elementary import exp, log, sin_turns
from dkrun.numerics.random import gaussians, philox, unit_interval
from dkrun.numerics.streams import FLIGHTS
from dkrun.numerics.vectors import largest
from dkrun.solvers.discretisation.particle_arrays import SpeciesArrays
from dkrun.solvers.discretisation.particle_store import ParticleStore
from dkrun.solvers.processes.base import Process
from dkrun.solvers.stepping import clock
from dkrun.solvers.stepping.bounds import Bounds
from dkrun.solvers.stepping.particle_bounds import flight_bounds


@kernel
def _fly(
    particles: SpeciesArrays,
    index: float,
    coefficient: float,
    key: int,
    dt: float,
    part: int,
    lo: int,
    hi: int,
) -> None:
    """kick += (c·dt)^(1/μ)·√(2A)·ξ/dt, which moves a particle by an isotropic μ-stable jump.

    A is one-sided and stable with the index a = μ/2. By Kanter's formula, for a uniform angle θ in
    (0, π) and an exponential w, A = sin(aθ)·(sin((1 − a)θ)/w)^((1 − a)/a)/sin(θ)^(1/a).
    """
    step, stream, a = int(particles.clock[clock.STEP]), particles.stream + FLIGHTS, index / 2
    xi, length = particles.noise[part], particles.jumps[part, 0]
    scale = np.log(coefficient * dt) / index + np.log(2.0) / 2
    longest = np.log(
        30 * largest(particles.box.length)
    )  # Any longer flight lands anywhere as well.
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
        for axis in range(len(particles.kick)):
            gaussians(xi, key, step, stream + 1 + axis, start, n)
            kick = particles.kick[axis][start:]
            for i in range(n):
                kick[i] += length[i] * xi[i]


class ParticleFlights(Process[ParticleStore]):
    @classmethod
    def acts_on(cls, store: ParticleStore, species: Species) -> bool:
        return species.flies

    def __init__(self, store: ParticleStore, index: int) -> None:
        super().__init__(store, index)
        self._law = self.species.constant("levy.index"), self.species.constant("levy.coefficient")
        self._bounds = flight_bounds(store.equation, self.species)

    def bounds(self, until: float) -> Bounds:
        return self._bounds

    def step(self, key: int, dt: float) -> None:
        self.store.each(self.index, _fly, *self._law, key, dt)
