"""The fronts of a population that invades a line, and their speed over the window.

Each realization's own fronts are found first: they wander, which smears out their mean profile.
The left front is the right front of the mirror image, so that mirrored set-ups give equal speeds.

Diffusion alone also moves the point where a density passes a threshold. So an invasion needs a
species that can multiply where the front is, and that is not fading away.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from dkrun.config import Config
from dkrun.numerics.buffers import Array, Record
from dkrun.numerics.moments import Moments, Sums
from dkrun.observables.base import Measured, Observable, Piece, Reading, Samples, Summary
from dkrun.observables.front import FILLING, Front, at_wall, front_position
from dkrun.observables.structure import starts_even
from dkrun.theory.autocatalysis import Conditions, multiplying_species
from dkrun.theory.measured import mass_row

#: For each side, the row of its front's distance from the centre of the box, and its dataset.
_ROWS = {"right": "invasion", "left": "invasion_left"}
DATASETS = {"right": "invasion_front", "left": "invasion_front_left"}
#: The row of ∫ρ² dx for each species.
_SQUARES = "invasion_squares"
#: A front moves if it shifts by more than this many cells.
_FEWEST_CELLS = 3
#: A travelling pulse may lose this share for each of its widths that it advances.
#: A pulse that spreads by diffusion loses about three times as much of its height.
_LOSS_PER_WIDTH = 0.3
#: A drift can carry a fading pulse any distance, so then the whole loss may be no more than this.
_LOSS_IF_CARRIED = 0.2
#: Behind a front that retreats, the height changes by less than this share of the mass's change,
_HEIGHT_OF_MASS = 0.25
#: and a cell holds more than this many particles. Shot noise alone keeps up a height of one.
_FEWEST_PARTICLES = 5
#: Rates that depend on x are tried at this many places in each half of a front's path.
_PLACES = 16
#: A population has grown if it gains this share of its mass, and this many particles beyond noise.
_GROWTH, _GAINED_PARTICLES = 0.2, 20
#: A local start takes up at most the first share of the box, or the second if it lies in pieces.
_WIDEST, _NARROW = 0.6, 0.2
#: The grid adds about (v·h/D)²/96 to the speed v of Fisher's front, which is 2% at this v·h/D.
_COARSEST = 1.5


class _Front(NamedTuple):
    """A front's speed is positive if its species gains ground."""

    species: int
    speed: float
    error: float | None


def _invades(config: Config) -> bool:
    reacts = bool(getattr(config.model, "reactions", None))
    return reacts and len(config.grid.shape) == 1 and config.initial.kind not in FILLING


class Invasion(Observable):
    name = "invasion"
    history = (*_ROWS.values(), _SQUARES)

    @classmethod
    def columns(cls, config: Config) -> Sequence[str]:
        names = ("front_speed", "front_speed_error", "front_speed_left", "front_speed_left_error")
        return names if _invades(config) else ()

    def applies(self) -> bool:
        return _invades(self.config)

    def measure(self, samples: Samples) -> Record:
        densities, threshold = samples.by_species, self.config.output.front_threshold
        rows = {_SQUARES: np.square(densities).sum(axis=-1) * self.grid.cell_volume}
        for side, seen in (("right", densities), ("left", densities[..., ::-1])):
            rows[_ROWS[side]] = x = front_position(seen, self.grid, threshold)
            t = np.broadcast_to(
                np.subtract(samples.times, self.config.time.start)[:, None], x.shape
            )
            rows[f"{_ROWS[side]}_moments"] = np.stack([t, x, t * x], axis=1)
        return rows

    def accumulate(self, state: Record, rows: Record) -> Record:
        sums = {side: Sums(record) for side, record in _by_side(state).items()}
        for side, each in sums.items():
            each.add(rows[f"{_ROWS[side]}_moments"])
        return _joined({side: each.record for side, each in sums.items()})

    def fold(self, total: Record, state: Record) -> Record:
        """Moments of each realization's least-squares slope, for each side."""
        totals = _by_side(total)
        for side, sums in _by_side(state).items():
            window, slopes = Sums(sums).moments(), Moments.unpack(totals[side])
            if window.count == state["count"]:  # An earlier release did not follow the left front.
                t, x, tx = window.mean
                spread = np.where(window.m2[0] > 0, window.m2[0], np.nan)
                slopes.add((tx - t * x) * window.count / spread)
                totals[side] = slopes.pack()
        return _joined(totals)

    def datasets(self, measured: Measured) -> Iterator[Piece]:
        several = self.subject.equation.is_mixture
        for side, sign in (("right", 1), ("left", -1)):
            for start, means in measured.history(_ROWS[side]):
                fronts = sign * (means if several else means[:, 0])
                yield Piece(DATASETS[side], ("time", "species")[: 1 + several], fronts, start)

    def _whole_window(self, measured: Measured, row: str) -> Array:
        """A row in the window, with the axes (sample, species); NaN where it was not measured."""
        count = len(self.subject.equation.species)
        whole = np.full((len(self.subject.average.times), count), np.nan)
        known = self.in_window(measured, row).reshape(-1, count)
        whole[len(whole) - len(known) :] = known
        return whole

    def _mass_and_height(self, measured: Measured, species: int) -> tuple[Array, Array]:
        """A species' ∫ρ and ∫ρ²/∫ρ in the window. Its width is the mass over the height."""
        masses = mass_row(self.subject.equation)
        mass, squares = (self._whole_window(measured, r)[:, species] for r in (masses, _SQUARES))
        return mass, squares / np.where(mass > 0, mass, np.nan)

    def _persists(self, measured: Measured, species: int, advance: float) -> bool:
        """Whether a species fills the ground that a front gains, or else travels without fading."""
        mass, height = self._mass_and_height(measured, species)
        if not (mass > 0).all():
            return bool(mass[-1] > 0)  # It has only just appeared, or has died out.
        times = self.subject.average.times
        particles = (self.subject.N or math.inf) * self.subject.realizations
        shot_noise = math.sqrt(mass[-1] / particles)
        if mass[-1] - mass[0] > self.config.output.front_threshold * advance + 3 * shot_noise:
            return True
        allowed, equation = (
            _LOSS_PER_WIDTH * advance * np.mean(height / mass),
            self.subject.equation,
        )
        if equation.has_drift or equation.is_active or np.isnan(allowed):
            allowed = np.fmin(allowed, _LOSS_IF_CARRIED)
        for logarithm in np.log([each for each in (mass, height) if np.isfinite(each).all()]):
            trend = np.polynomial.Polynomial.fit(times, logarithm, 1)(times)
            noise = 2 * np.std(logarithm - trend) * self.subject.noisy
            if trend[0] - trend[-1] > allowed + noise:
                return False
        return True

    def _shrinks(self, measured: Measured, species: int) -> bool:
        """Whether a species loses mass by getting narrower, and not by fading."""
        mass, height = self._mass_and_height(measured, species)
        per_cell = height[-1] * (self.subject.N or math.inf) * self.grid.cell_volume
        if not (np.isfinite(height).all() and per_cell > _FEWEST_PARTICLES):
            return False
        fading, loss = (math.log(each[0] / each[-1]) for each in (height, mass))
        return abs(fading) < _HEIGHT_OF_MASS * loss

    def _moving(self, measured: Measured, side: str) -> tuple[list[_Front], Array]:
        """The fronts on one side that move clear of the wall, and each species' advance."""
        totals = {s: Moments.unpack(r) for s, r in _by_side(measured.total(self.name)).items()}
        slopes, fronts = totals[side], self._whole_window(measured, _ROWS[side])
        advances, moving = fronts[-1] - fronts[0], []
        if slopes.count == totals["right"].count:
            for s in np.flatnonzero(abs(advances) > _FEWEST_CELLS * self.grid.spacing[0]).tolist():
                if advances[s] * slopes.mean[s] > 0 and not at_wall(fronts[:, s].max(), self.grid):
                    error = (
                        math.sqrt(slopes.variance[s] / slopes.count) if slopes.count > 1 else None
                    )
                    moving.append(_Front(s, float(slopes.mean[s]), error))
        return moving, advances

    def _advancing(self, measured: Measured, side: str) -> _Front | None:
        """The fastest front on one side that gains ground, if a multiplying species drives it."""
        moving, advances = self._moving(measured, side)
        gaining = [
            front
            for front in moving
            if front.speed > 0 and self._persists(measured, front.species, advances[front.species])
        ]
        if not gaining:
            return None
        fastest = max(gaining, key=lambda front: front.speed)
        # The driver may be below the threshold, as the infected are ahead of the recovered.
        advances = np.where(np.isnan(advances), advances[fastest.species], advances)
        drives = any(
            advances[s] > _FEWEST_CELLS * self.grid.spacing[0]
            and self._persists(measured, s, advances[s])
            for s in self._multiplying(measured, side, fastest.species)
        )
        return fastest if drives else None

    def _retreating(self, measured: Measured, side: str) -> _Front | None:
        """A front on one side that loses ground, as a bistable population's can."""
        for front in self._moving(measured, side)[0]:
            shrinks = front.speed < 0 and self._shrinks(measured, front.species)
            if shrinks and front.species in self._multiplying(measured, side, front.species):
                return front
        return None

    def _multiplying(self, measured: Measured, side: str, species: int) -> set[int]:
        """The species that can multiply somewhere in both halves of the path of one's front."""
        ends = self._whole_window(measured, _ROWS[side])[[0, -1], species]
        return self._multiplying_between(measured, side, ends)

    def _multiplying_between(self, measured: Measured, side: str, ends: Array) -> set[int]:
        """The species that can multiply in both halves of a path between two front positions."""
        equation, time = self.subject.equation, self.config.time
        first, last = self.grid.centres()[0].mean() + (ends if side == "right" else -ends)
        count = _PLACES if "x" in equation.uses["reactions"] else 1
        halves = np.linspace(first, last, 2 * count).reshape(2, count).tolist()
        highest = float(np.nanmax(self.in_window(measured, "profile")))
        during = self.subject.average.times, time.end - time.start, highest
        early, late = (
            {s for x in half for s in multiplying_species(equation, Conditions(x, *during))}
            for half in halves
        )
        return early & late

    def summarise(self, measured: Measured) -> Summary:
        """`front_speed` is the right front's if there is one, and otherwise the left front's."""
        for find in (self._advancing, self._retreating):
            if fronts := {side: front for side in _ROWS if (front := find(measured, side))}:
                break
        else:
            return {}
        side = next(iter(fronts))
        summary: Summary = {"front_side": side}
        for ending, front in (("", fronts[side]), ("_left", fronts.get("left"))):
            if front:
                summary[f"front_speed{ending}"] = front.speed
                summary[f"front_speed{ending}_error"] = front.error
                summary[f"invader{ending}"] = self.subject.equation.names[front.species]
        return summary

    def warnings(self, measured: Measured) -> Iterator[str]:
        if np.isfinite(measured.stop_times()).any():  # Then there are no means over the window.
            return
        if summary := self.summarise(measured):
            yield from self._too_coarse(max(summary[name] for _, name, _ in fronts_in(summary)))
            return
        if Front(self.subject).meets_the_edge(measured) is not None:  # That has its own warning.
            return
        if reason := next(self._obstacles(measured), None):
            yield f"no front speed is given, as {reason}"

    def _too_coarse(self, speed: float) -> Iterator[str]:
        """A warning if the leading edge of a front that spreads by diffusion is about one cell."""
        equation = self.subject.equation
        if self.subject.noisy or equation.has_drift or equation.is_active or equation.nonlocal_:
            return
        if any(each.flies or not each.constant_diffusivity for each in equation.species):
            return
        D = max(each.uniform_response[0] for each in equation.species)
        if speed * self.grid.spacing[0] > _COARSEST * D > 0:
            yield (
                f"the grid is too coarse for the front speed: the front's leading edge 2D/v is "
                f"{2 * D / speed / self.grid.spacing[0]:.2g} cells wide. "
                f"Raise grid.shape to {math.ceil(speed * self.grid.length[0] / D)} or more"
            )

    def _is_local(self, mass: float, squares: float, extent: float) -> bool:
        """Whether a density with this ∫ρ, ∫ρ² and distance between its fronts is localised.

        Its width is (∫ρ)²/∫ρ², which shot noise lowers. So if its fronts are far apart, as those
        of scattered particles are, it must be narrow even without that noise.
        """
        length = self.grid.length[0]
        if extent > _WIDEST * length:
            shot_noise = mass / ((self.subject.N or math.inf) * self.grid.cell_volume)
            return mass**2 < _NARROW * length * (squares - shot_noise)
        return mass**2 <= _WIDEST * length * squares

    def _obstacles(self, measured: Measured) -> Iterator[str]:
        """What hides the speed of a species that has multiplied and spread from a local start."""
        equation, subject = self.subject.equation, self.subject
        if starts_even(self.config) and "reservoir" not in equation.wall_kinds:
            return
        times, length = subject.timeline.samples, self.grid.length[0]
        rows = [self.series(measured, r) for r in (mass_row(equation), _SQUARES, *_ROWS.values())]
        if any(len(row) < len(times) for row in rows):  # An earlier release began the run.
            return
        particles = (subject.N or math.inf) * subject.realizations
        by_species = (row.reshape(len(times), -1).T for row in rows)
        for s, (mass, squares, *sides) in enumerate(zip(*by_species, strict=True)):
            noise = 5 * math.sqrt(abs(mass[0]) / particles) + _GAINED_PARTICLES / particles
            grown = mass > (1 + _GROWTH) * mass[0] + noise
            seeded = mass[0] > 0 or "reservoir" in equation.wall_kinds
            local = self._is_local(mass[0], squares[0], sides[0][0] + sides[1][0])
            if not (grown.any() and seeded and local):
                continue
            for side, fronts in zip(_ROWS, sides, strict=True):
                first = next(iter(fronts[np.isfinite(fronts)]), 0.0)
                path = np.array([first, length / 2])
                if at_wall(first, self.grid) and not self.grid.periodic[0]:
                    continue
                if s not in self._multiplying_between(measured, side, path):
                    continue
                arrivals = [t for t, x in zip(times, fronts, strict=True) if at_wall(x, self.grid)]
                if arrivals:
                    yield (
                        f"{equation.names[s]} is at the edge of the box by t = {arrivals[0]:.4g}. "
                        "Enlarge grid.length (and grid.shape with it), or end earlier"
                        + ". In a periodic box, start away from the edge"
                        * self.grid.periodic[0]
                    )
                elif subject.realizations > 1 and grown[-1] and np.isnan(fronts[-1]):
                    yield (
                        f"{equation.names[s]} has died out, or is below output.front_threshold, in "
                        "some realizations. Start with more particles, or lower the threshold"
                    )

    def readings(self, summary: Mapping[str, Any]) -> Iterator[Reading]:
        for side, name, species in fronts_in(summary):
            label = "left front's speed" if side == "left" else "front speed"
            remark = f" for {species}" * self.subject.equation.is_mixture
            if summary[name] < 0:
                remark += " (it retreats)"
            yield Reading(name, label, summary[name], summary.get(f"{name}_error"), remark=remark)


def fronts_in(summary: Mapping[str, Any]) -> Iterator[tuple[str, str, str]]:
    """For each front that has a speed: its side, the name of that speed, and its species."""
    if "front_speed" in summary and summary.get("front_side", "right") == "right":
        yield "right", "front_speed", summary["invader"]
    if "front_speed_left" in summary:
        yield "left", "front_speed_left", summary["invader_left"]


def _by_side(record: Record) -> dict[str, Record]:
    """Split a state or a total. The right front's arrays have plain names, the left's `left/`."""
    right = {name: array for name, array in record.items() if "/" not in name}
    left = {name.removeprefix("left/"): array for name, array in record.items() if "/" in name}
    return {"right": right, "left": left}


def _joined(sides: Mapping[str, Record]) -> Record:
    return sides["right"] | {f"left/{name}": array for name, array in sides["left"].items()}
