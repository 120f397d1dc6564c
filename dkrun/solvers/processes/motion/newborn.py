"""The motion of particles in the step of their birth.

Reactions act first, where the particles stood at the step's start. A newborn then moves as its
forebears did up to the moment of its birth, and as itself from there on. One from a source moves
only from its birth on. Its D and its velocity for the step are the means over those times.
"""

import numpy as np

from dkrun.models.species import Species
from dkrun.solvers.discretisation.particle_store import ParticleStore
from dkrun.solvers.processes.base import SharedProcess
from dkrun.solvers.processes.motion.particles import evaluate_motion


class NewbornMotion(SharedProcess[ParticleStore]):
    """Reactions have also changed the particles' order, so every D and push is evaluated anew."""

    @classmethod
    def acts_on(cls, store: ParticleStore, species: Species) -> bool:
        return bool(store.equation.reactions)

    def __init__(self, store: ParticleStore, index: int) -> None:
        super().__init__(store, index)
        equation = store.equation
        read = (each.variables & equation.densities.keys() for each in equation.species)
        self._senses = bool(equation.pair_potentials) or any(read)

    def step(self, key: int, dt: float) -> None:
        store = self.store
        if self._senses:
            store.interact()
            store.sense()
        ends = zip(store.first_newborn.tolist(), store.numbers.tolist(), strict=True)
        for s, (first, number) in enumerate(ends):
            store.call(evaluate_motion, store.species[s], store.programs[s], number)
            if store.inherits[s] and first < number:
                self._inherit(s, slice(first, number))
            if store.equation.is_active and not store.species[s].swims:
                store.heading[s, :, first:number] = 0

    def _inherit(self, s: int, new: slice) -> None:
        store = self.store
        particles, lived = store.species[s], store.lived[s, :, new]
        D = lived[s] * (particles.D[new] if particles.D.size > 1 else particles.D[0])
        if len(particles.push):
            particles.push[:, new] *= lived[s]
        if particles.has_pair_force:
            particles.pair_slope[:, new] *= lived.sum(axis=0)
        for p in store.ancestors[s]:
            if not (some := np.flatnonzero(lived[p])).size:
                continue
            share, columns = lived[p, some], some + new.start
            x, sensed = particles.x.take(columns, axis=1), particles.sensed.take(columns, axis=1)
            diffusivity, velocity, speed = store.motion_at(p, x, sensed)
            D[some] += share * diffusivity
            if store.species[p].swims:
                velocity += speed * particles.heading[:, columns]
            if len(particles.kick):
                particles.kick[:, columns] += share * velocity
        particles.newborn_D[new] = D
