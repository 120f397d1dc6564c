"""The bounds on dt from all that depends on a particle's position. Trial jumps measure them."""

from collections.abc import Mapping

import numpy as np

from dkrun.formula.syntax import parts_in
from dkrun.models.equation import Equation
from dkrun.models.landmarks import landmarks, peaks, spots
from dkrun.models.reactions import Reaction
from dkrun.models.species import Species
from dkrun.numerics import streams
from dkrun.numerics.buffers import Array, zeros
from dkrun.numerics.grid import AXES
from dkrun.solvers.discretisation.particle_store import ParticleStore
from dkrun.solvers.processes.base import Process
from dkrun.solvers.stepping.bounds import GROWTH, Bounds
from dkrun.solvers.stepping.particle_bounds import KEPT_STEPS
from dkrun.solvers.stepping.timescales import time_for
from dkrun.solvers.stepping.trial_jumps import FINEST_CELL, PROBES, Held, TrialJumps, longest_steps

#: In the state: the step at which to measure again, the steps between the last two measurements,
#: how many steps the terms of t have needed since, the last step found, and then the results.
_DUE, _WAIT, _VARIED, _FOUND, _RESULTS = range(5)
#: A measurement costs about a tenth as much as moving this many particles once.
_COST = 2**21
#: It is kept for no more steps than this, nor once the terms of t have needed the second number.
_LONGEST_WAIT, _MOST_VARIED = 1024, 8


def _reactions_of(equation: Equation, index: int) -> list[Reaction]:
    """Those whose first reactant is this species, and whose rates depend on its position."""
    own = (each for each in equation.reactions if each.reactants[:1] == (index,))
    return [each for each in own if each.rate.variables & set(AXES)]


def _marks(equation: Equation, index: int) -> Array:
    """The small spots in a species' terms and rates, and the deepest point of U."""
    species, grid = equation.species[index], equation.grid
    rates = [each.rate for each in _reactions_of(equation, index)]
    found = [zeros(grid.dimension, 0)]
    for term in (*species.terms.values(), *rates):
        if term is not species.external_potential:
            for part in parts_in(term.expression, AXES):
                places, widths = spots(part, grid)
                found.append(places[:, (widths > 0) & (widths <= FINEST_CELL)])
        elif (marks := landmarks(term.expression, grid)).size:
            found.append(marks[:, [np.argmin(term.of_position(t=species.time)(*marks))]])
    return np.unique(np.hstack(found), axis=1)[:, : PROBES // 16]


class Probes(Process[ParticleStore]):
    """They move nothing. Their random numbers are their own, so the steps do not bias the noise."""

    @classmethod
    def acts_on(cls, store: ParticleStore, species: Species) -> bool:
        equation, s = store.equation, store.equation.species.index(species)
        uneven = species.variables & set(AXES) or _reactions_of(equation, s)
        return bool(uneven) or equation.is_mirrored(species)

    def __init__(self, store: ParticleStore, index: int) -> None:
        super().__init__(store, index)
        self._reactions = [
            (store.compile(each.rate.expression), each.reactants[1:])
            for each in _reactions_of(store.equation, index)
        ]
        corner = np.array(store.grid.corner)[:, None]
        self._marks = _marks(store.equation, index) - corner
        rates = [each.rate.expression for each in _reactions_of(store.equation, index)]
        looking = [*rates, *store.settings.observed] if self.species.is_pushed else []
        places, widths = peaks(looking, store.grid)
        self._details = places - corner, widths
        self._follows_time = store.equation.changes_in_time and not store.settings.dt
        self._velocity = "external_potential" if self.species.external_potential else "drift"
        self._kept = self.state[f"probes_{index}"] = zeros(_RESULTS + 5)
        #: The realization's.
        self.key, self._until = 0, 0.0

    @property
    def due(self) -> int:
        return int(self._kept.item(_DUE))

    def load(self, initial: Mapping[str, Array], key: int) -> None:
        self.key = key

    def bounds(self, until: float) -> Bounds:
        kept, self._until = self._kept, until
        if self.store.step >= kept[_DUE] or kept[_VARIED] > _MOST_VARIED:
            with np.errstate(all="ignore"):
                self._measure()
        unstable, D, velocity, speed, rate = kept[_RESULTS:].tolist()
        found = {"diffusion": D, self._velocity: velocity, "swimming": speed, "reactions": rate}
        counting = time_for(velocity, self.store.move_limits[self.index].per_force_rate)
        return Bounds(unstable_from=unstable, currents=counting, **found)

    def step(self, key: int, dt: float) -> None:
        if self._follows_time:
            scan, now = self.store.scan(self._until), self.store.time
            self._kept[_VARIED] += scan.steps_until(now + dt) - scan.steps_until(now)

    def _measure(self) -> None:
        """The wait doubles from one measurement to the next, but halves while the step grows."""
        store, kept, given = self.store, self._kept, self.store.settings.dt
        longest = min(_COST // max(int(store.numbers.sum()), 1), _LONGEST_WAIT)
        wait = max(min(2 * int(kept[_WAIT]), longest) // KEPT_STEPS, 1) * KEPT_STEPS
        kept[_RESULTS:], last = np.inf, float(kept[_FOUND])
        if trials := self._trials(wait):
            if given:
                trials.errors(given)
            else:
                growth = np.inf if kept[_VARIED] > _MOST_VARIED else GROWTH
                kept[_RESULTS + 1 :], kept[_FOUND] = longest_steps(trials, last, growth)
                if 0 < GROWTH * last <= kept[_FOUND]:
                    wait = max(wait // (4 * KEPT_STEPS), 1) * KEPT_STEPS
            kept[_RESULTS] = time_for(2, trials.stiffness)
        kept[_DUE], kept[_WAIT], kept[_VARIED] = store.step + wait, wait, 0

    def _trials(self, steps_kept: int) -> TrialJumps | None:
        """Probes start at the species' particles, and wherever new ones can appear."""
        store, s = self.store, self.index
        generator = store.generator(self.key, s, streams.PROBES)
        store.sense()
        places, sensed = [], []
        for p in s, *store.ancestors[s]:
            if number := store.numbers[p]:
                chosen = generator.integers(number, size=PROBES if p == s else PROBES // 8)
                places.append(store.x[p][:, chosen])
                sensed.append(store.sensed[p][:, chosen])
        for draw in store.entries:
            places.append(draw(generator, PROBES // 8))
            sensed.append(zeros(len(store.table), places[-1].shape[1]))
            for name, row in store.table.rows.items():
                sensed[-1][row] = store.equation.uniform[name]
        if not (count := sum(each.shape[1] for each in places)):
            return None
        chosen = np.arange(PROBES) * count // PROBES
        x, own = (np.hstack(each)[:, chosen] for each in (places, sensed))
        return TrialJumps(
            store.equation,
            self.species,
            x,
            lambda points: self._held_at(points, np.tile(own, points.shape[1] // PROBES)),
            generator,
            marks=self._marks,
            details=self._details,
            steps_taken=store.step,
            steps_kept=steps_kept,
            second_order=store.method == "Heun",
        )

    def _held_at(self, x: Array, sensed: Array) -> Held:
        """A partner has its species' mean density, or that of one particle in a cell if more."""
        store, rate = self.store, np.zeros(x.shape[1])
        x, sensed = np.ascontiguousarray(x), np.ascontiguousarray(sensed)
        for program, partners in self._reactions:
            densities = store.particle * np.maximum(
                store.numbers[list(partners)] / store.grid.size, 1
            )
            rate += densities.prod() * store.values(program, x, sensed)
        return Held(*store.motion_at(self.index, x, sensed), rate)
