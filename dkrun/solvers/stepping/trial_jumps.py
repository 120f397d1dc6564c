"""How much a step would change what it holds fixed, measured by trial jumps of the particles.

A probe starts at a particle, and first wanders off for more steps than the result is kept.
So it finds what lies ahead even of a single particle, but it climbs a potential only with
Boltzmann's chance. Then it takes one step, with opposite random displacements. The changes of D,
the velocity and the speed in that step give the errors. No real step is drawn or rejected.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dkrun.models.equation import Equation
from dkrun.models.species import Species
from dkrun.numerics.buffers import Array
from dkrun.solvers.stepping import particle_bounds, reaction_bounds
from dkrun.solvers.stepping.bounds import GROWTH

PROBES = 1024
#: Probes wander for up to this many times the steps for which their result is kept. What none of
#: them meets, a particle then all but never does.
_MARGIN = 8
#: The share of a coefficient's variance over the box that a step may decorrelate, so that even a
#: weak wave in it has its effect within 1%. Heun's step follows the velocity. It holds D and the
#: speed fixed, so those get the second, smaller share.
_DECORRELATION, _HELD_DECORRELATION = 0.3, 0.015
#: A wave whose amplitude is below this share of the coefficient's size counts for less.
_WEAK = 0.05
#: An error beside a jump in D counts as its mean over a cell, or over this share of the box.
FINEST_CELL = 1 / 64
#: Where D or a speed falls to 0, its relative error stays large at any step. That counts less once
#: it is confined to this share of such a cell.
_THIN_LAYER = 0.1
#: Where the velocity jumps, the relative errors that are allowed in the density of the cell there,
#: and in the whole profile.
_LAYER_ERROR, _PROFILE_ERROR = 0.01, 0.0144
#: By about how many radians the turns of a flow may put a particle's phase off.
_PHASE_ERROR = 0.0012


class Held(NamedTuple):
    """What a step holds fixed, with a column for each point."""

    D: Array
    #: −∇U + b + α∇D, with a row for each axis.
    velocity: Array
    speed: Array
    #: The rate at which a particle reacts, as far as that depends on its position.
    rate: Array


class Errors(NamedTuple):
    """Each is a step's error from one of `Held`, over the error that is allowed."""

    diffusion: float
    velocity: float
    swimming: float
    reactions: float


class TrialJumps:
    """One set of probes, which can try any dt with the same random numbers.

    `x` holds the particles' positions from the box's low corner. `held_at` takes one or more such
    sets side by side, and gives each point the densities that its own particle senses. `marks`
    holds points that are too small to be hit by chance. The nearest probe goes to each, if it can.
    `details` holds the `peaks` of rates and observables, where the density counts within a cell.
    """

    def __init__(
        self,
        equation: Equation,
        species: Species,
        x: Array,
        held_at: Callable[[Array], Held],
        generator: np.random.Generator,
        *,
        marks: Array,
        details: tuple[Array, Array],
        steps_taken: int,
        steps_kept: int,
        second_order: bool,
    ) -> None:
        grid, self._species, self._x, self._held_at = equation.grid, species, x, held_at
        self._steps = steps_taken + steps_kept
        self._length = np.array(grid.length)[:, None]
        self._walled = ~np.array(grid.periodic)[:, None]
        self._reflects = np.array([[w.kind == "reflecting" for w in ws] for ws in equation.walls]).T
        self._cell, self._details = min(grid.spacing), details
        self._coarse_cell = min(map(max, grid.spacing, FINEST_CELL * self._length.ravel()))
        self._tolerance = (
            particle_bounds.SECOND_ORDER if second_order else particle_bounds.FIRST_ORDER
        )
        self._wander, self._noise, heading = generator.standard_normal((3, *x.shape))
        self._heading = heading / _norm(heading)
        ahead, luck, flight = generator.random((3, PROBES))
        self._ahead, self._climb, self._flight = (
            (_MARGIN * steps_kept) ** ahead,
            -np.log1p(-luck),
            1 - flight,
        )
        apart = marks[:, :, None] - x[:, None, :]
        apart -= (~self._walled * self._length)[..., None] * np.rint(
            apart / self._length[..., None]
        )
        self._scouts, self._to_marks = np.zeros(marks.shape[1], int), np.zeros(marks.shape)
        for mark, distances in enumerate(_norm(apart)):
            distances[self._scouts[:mark]] = np.inf
            self._scouts[mark] = nearest = distances.argmin()
            self._to_marks[:, mark] = apart[:, mark, nearest]
        self._ahead[self._scouts] = _MARGIN * steps_kept
        both = held_at(np.hstack([x, generator.random(x.shape) * self._length]))
        self._here, self._in_box = (Held(*(a[..., half] for a in both)) for half in _sets(2))
        #: The mean rate at which the velocity pulls a displaced particle back, in the last trial.
        self.stiffness = 0.0

    def time_to_cross(self, share: float) -> float:
        """About when the fastest probes have crossed this share of the box."""
        here, distance = self._here, share * float(self._length.min())
        rates = 2 * here.D / distance**2 + (_norm(here.velocity) + np.abs(here.speed)) / distance
        rate = np.nan_to_num(rates, posinf=0).max() + self._species.flight_rate(distance**-2)
        return 1 / rate if rate > 0 else math.inf

    def errors(self, dt: float) -> Errors:
        x, start = self._look_ahead(dt)
        carry, jump = dt * self._total_velocity(start), self._random_jump(start, dt)
        ends = np.hstack([x + carry, x + carry + jump, x + carry - jump])
        found = self._held_at(folded := self._folded(ends))
        carried, one, other = (Held(*(a[..., part] for a in found)) for part in _sets(3))
        lengths = _norm(carry + jump)
        lengths = np.maximum(lengths, np.partition(lengths, PROBES // 2)[PROBES // 2] + 1e-300)

        D = velocity = speed = self.stiffness = 0.0
        if self._species.diffusivity.variables:
            D = self._held_fixed(start.D, one.D, other.D, self._in_box.D, lengths)
        if self._species.speed:
            speed = self._held_fixed(
                start.speed, one.speed, other.speed, self._in_box.speed, lengths
            )
        if self._species.is_pushed:
            change = one.velocity - start.velocity
            moved = np.where(self._walled, folded[:, _sets(3)[1]] - x, carry + jump)
            self.stiffness = -_finite(np.sum(change * moved) / (np.sum(moved**2) + 1e-300))
            # This is k·dt in a trap of stiffness k. The fourth power lets a steep wall count.
            smooth = _finite(np.mean(np.square((dt * _norm(change) / lengths) ** 2)) ** 0.25)
            velocity = max(
                smooth / self._tolerance,
                self._at_jumps(dt * found.velocity, ends, lengths),
                self._round_eddies(start, carried, dt),
                _decorrelation(start.velocity, one.velocity, self._in_box.velocity)
                / _DECORRELATION,
            )
        rate = _where_it_matters(np.abs(found.rate), 1.0) if found.rate.any() else 0.0
        return Errors(D, velocity, speed, rate * dt / reaction_bounds.EVENTS)

    def _round_eddies(self, start: Held, carried: Held, dt: float) -> float:
        """A flow that turns a path by the angle g in a step puts its phase off by g³/6.

        That adds up over all steps of the run, or over those in which diffusion does not mix it.
        """
        speed = float(np.mean(np.sum(start.velocity**2, axis=0))) ** 0.5
        if not (self._species.drift and speed > 0):
            return 0.0
        angle = (
            float(np.mean(np.sum((carried.velocity - start.velocity) ** 2, axis=0))) ** 0.5 / speed
        )
        peclet = speed**2 * dt / (float(np.mean(start.D)) * angle + 1e-300)
        phase = angle**2 * min(angle * self._steps, peclet) / 6
        return _finite(math.sqrt(phase / _PHASE_ERROR))

    def _at_jumps(self, drifts: Array, ends: Array, lengths: Array) -> float:
        """The error where the velocity jumps. It does so at a reflecting wall, which mirrors it.

        q is the jump's drift in a step over the step's length. It disturbs the density by q/2 in a
        layer of a quarter of that length, which averages out as the square of a cell's width. It
        disturbs the whole profile by about (q/5)². These factors are measured on sedimentation.
        """
        low, high = self._reflects[:, :, None]
        signs = np.where(low & (ends < 0) | high & (ends > self._length), -1, 1)
        carried, one, other = ((signs * drifts)[:, part] for part in _sets(3))
        # A jump changes only one of the two ends. A smooth force changes them in opposite ways.
        bend, slope = np.abs(one + other - 2 * carried), np.abs(one - other)
        q = _norm(bend * np.minimum(bend / (slope + 1e-300), 1)) / lengths
        cells = lengths / self._resolution(ends[:, _sets(3)[0]], lengths)
        layer = _where_it_matters(q, np.minimum(cells / 4, 1) ** 2) / 2
        # Without diffusion q is about 1 at any step, and it is enough to stay well within a cell.
        profile = _where_it_matters(q, np.minimum(8 * cells, 1)) / 5
        return max(layer / _LAYER_ERROR, profile / math.sqrt(_PROFILE_ERROR))

    def _resolution(self, x: Array, lengths: Array) -> Array:
        """The width over which the density is averaged near each probe: a cell, or a finer peak."""
        places, widths = self._details
        apart = _norm(np.nan_to_num(places[..., None] - x[:, None]))
        beyond = np.maximum(apart - 3 * lengths, 0)
        return np.asarray(np.min(widths[:, None] + beyond, axis=0, initial=self._cell))

    def _held_fixed(
        self, start: Array, one: Array, other: Array, in_box: Array, lengths: Array
    ) -> float:
        """A coefficient is off by half of its mean change, which the opposite jumps bring out."""
        size = (np.abs(one) + np.abs(other)) / 4 + np.abs(start) / 2 + 1e-300
        error = np.abs((one + other) / 2 - start) / size + ((one - other) / (4 * size)) ** 2
        in_cell = np.minimum(lengths / self._coarse_cell, 1)
        reach = size * lengths / (np.abs(one - other) / 2 + 1e-300)
        overall = _finite(np.mean(error * np.minimum(reach / (_THIN_LAYER * self._coarse_cell), 1)))
        local = max(overall, _where_it_matters(error, in_cell)) / particle_bounds.FIRST_ORDER
        return max(local, _decorrelation(start, one, in_box) / _HELD_DECORRELATION)

    def _look_ahead(self, dt: float) -> tuple[Array, Held]:
        """Where the probes have wandered to, and the coefficients there.

        Every other one is also carried along by its velocity, as far as that stays about the same.
        """
        x, here, time = self._x, self._here, dt * self._ahead
        velocity, carried = self._total_velocity(here), np.arange(PROBES) % 2
        spread = np.sqrt(2 * np.abs(here.D) * time)
        shift = carried * time * velocity + spread * self._wander
        near = _norm(self._to_marks) < (3 * spread + time * _norm(velocity))[self._scouts]
        shift[:, self._scouts[near]], carried[self._scouts[near]] = self._to_marks[:, near], 0
        there = self._held_at(far := self._folded(x + shift))
        change = self._total_velocity(there) - velocity
        work = np.sum((velocity + change / 2) * np.where(self._walled, far - x, shift), axis=0)
        reached = work >= -self._climb * here.D
        reached &= carried * _norm(change) <= _norm(velocity) / 2
        held = (np.where(reached, b, a) for a, b in zip(here, there, strict=True))
        return np.where(reached, far, x), Held(*held)

    def _total_velocity(self, held: Held) -> Array:
        return np.asarray(held.velocity + held.speed * self._heading)

    def _random_jump(self, held: Held, dt: float) -> Array:
        """Flights are drawn with their power-law tail, and in about the right size."""
        spread, species = np.sqrt(2 * np.abs(held.D) * dt), self._species
        if species.flies:
            tail = species.constant("levy.coefficient") * dt / self._flight
            flight = tail ** (1 / species.constant("levy.index"))
            spread += np.minimum(flight, 30 * self._length.max())
        return np.asarray(spread * self._noise)

    def _folded(self, x: Array) -> Array:
        period = self._length * (1 + self._walled)
        x = x - period * np.floor(x / period)
        return np.asarray(np.minimum(x, 2 * self._length - x))


def longest_steps(trials: TrialJumps, last: float, growth: float) -> tuple[list[float], float]:
    """The longest step that each of `Errors` allows, and the step at which to begin next time.

    `last` is the latter from the last time, or 0. The search goes up to `growth` times that.
    """
    top = trials.time_to_cross(2)
    if top == math.inf:
        return [math.inf] * len(Errors._fields), 0.0
    highest = min(growth * last, top) if last else top
    dt, strictest = min(last or trials.time_to_cross(0.01), top), 0
    for _ in range(16):
        errors = trials.errors(dt)
        tried, worst = dt, max(errors)
        if worst:
            strictest = errors.index(worst)
        if worst > 1.4:
            dt = highest = dt / min(worst, 1e3)
        elif worst < 0.7 and GROWTH * dt < highest:
            dt = min(dt / max(worst, 1 / 16), highest)
        else:
            break
    steps = [tried / error if error else math.inf for error in errors]
    # Nothing is known of steps much longer than those tried, unless those crossed the whole box.
    if GROWTH * tried < top:
        steps[strictest] = min(steps[strictest], GROWTH * tried)
    return steps, min(*steps, top)


def _sets(count: int) -> list[slice]:
    return [slice(i * PROBES, (i + 1) * PROBES) for i in range(count)]


def _norm(vectors: Array) -> Array:
    return np.asarray(np.sqrt(np.sum(vectors**2, axis=0)))


def _finite(value: float) -> float:
    """An undefined term bounds no step. It stops the run once a particle gets there."""
    return float(value) if math.isfinite(value) else 0.0


def _where_it_matters(errors: Array, in_cell: Array | float) -> float:
    """The size of the errors where they occur, each times the share of a cell that it covers."""
    errors = np.where(np.isfinite(errors), errors, 0)
    weights = errors**2
    return float(np.sum(weights * errors * in_cell) / (weights.sum() + 1e-300))


def _decorrelation(start: Array, end: Array, in_box: Array) -> float:
    """⟨Δf²⟩/(2·Var f), which is D·k²·dt for a wave of wavenumber k that is not `_WEAK`."""
    variance = max(np.sum(np.var(each, axis=-1)) for each in (in_box, end))
    least = _WEAK**2 * np.sum(start**2) / PROBES + 1e-300
    return _finite(np.sum((end - start) ** 2) / PROBES / (2 * variance + least))
