"""The fronts of a population that invades a line, and their speed over the window.

Each realization's own fronts are found first: they wander, which smears out their mean profile.
The left front is the right front of the mirror image, so that mirrored set-ups give equal speeds.

Diffusion alone also moves the point where a density passes a threshold. So an invasion needs a
species that can multiply, and that is not fading away.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from dkrun.config import Config
from dkrun.models.equation import Equation
from dkrun.numerics.buffers import Array, Record
from dkrun.numerics.moments import Moments, Sums
from dkrun.observables.base import Measured, Observable, Piece, Reading, Samples, Summary
from dkrun.observables.front import FILLING, at_wall, front_position
from dkrun.storage.codec import nest_all, unnest_all

#: For each side, the row of its front's distance from the centre of the box, and its dataset.
_ROWS = {"right": "invasion", "left": "invasion_left"}
DATASETS = {"right": "invasion_front", "left": "invasion_front_left"}
#: The row of ∫ρ² dx for each species.
_SQUARES = "invasion_squares"
#: A front gains ground if it advances by more than this many cells.
_FEWEST_CELLS = 3
#: A travelling pulse may lose this share for each of its widths that it advances, up to two.
#: A pulse that spreads by diffusion loses about ten times as much of its height.
_LOSS_PER_WIDTH = 0.1
#: One noisy realization has no error. Its two fronts count as equally fast within this share.
_ALIKE = 0.1


class _Front(NamedTuple):
    """A front that advances."""

    species: int
    speed: float
    error: float | None


def _invades(config: Config) -> bool:
    reacts = bool(getattr(config.model, "reactions", None))
    return reacts and len(config.grid.shape) == 1 and config.initial.kind not in FILLING


def multiplying_species(equation: Equation) -> list[int]:
    """The species that the reactions may let grow in number wherever they arrive.

    Such a species takes part in a reaction with several products, of which one leads back to it,
    as in `A -> 2 A` or in `S + I -> E + I` with `E -> I`. A rate that reads a density counts as one
    more product. A uniform source counts too, as a front may run where its product is not removed.
    """
    count = len(equation.species)
    makes, branches = np.zeros((2, count, count), bool)
    supplied = np.zeros(count, bool)
    for reaction in equation.reactions:
        read = reaction.rate.variables & equation.densities.keys()
        causes = [*reaction.reactants, *(s for n in read for s in equation.densities[n].sources)]
        gains = np.array([reaction.change(s) > 0 for s in range(count)])
        makes[causes] |= gains
        branches[causes] |= gains & (len(reaction.products) + bool(read) > 1)
        supplied |= gains & (not causes and "x" not in reaction.rate.variables)
    leads = makes | np.eye(count, dtype=bool)
    for via in range(count):
        leads |= np.outer(leads[:, via], leads[via])
    return np.flatnonzero((leads @ branches @ leads).diagonal() | supplied).tolist()


class Invasion(Observable):
    name = "invasion"
    history = (*_ROWS.values(), _SQUARES)

    @classmethod
    def columns(cls, config: Config) -> Sequence[str]:
        return ("front_speed", "front_speed_error") if _invades(config) else ()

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

    def _persists(self, measured: Measured, species: int, advance: float) -> bool:
        """Whether a species fills the ground that a front gains, or else travels without fading.

        Its height is ∫ρ²/∫ρ, and its width the mass over the height.
        """
        masses = "species_mass" if self.subject.equation.is_mixture else "mass"
        mass, squares = (self._whole_window(measured, r)[:, species] for r in (masses, _SQUARES))
        if not (mass > 0).all():
            return bool(mass[-1] > 0)  # It has only just appeared, or has died out.
        times, height = self.subject.average.times, squares / mass
        particles = (self.subject.N or math.inf) * self.subject.realizations
        shot_noise = math.sqrt(mass[-1] / particles)
        if mass[-1] - mass[0] > self.config.output.front_threshold * advance + 3 * shot_noise:
            return True
        allowed = _LOSS_PER_WIDTH * np.fmin(advance * np.mean(height / mass), 2)
        for logarithm in np.log([each for each in (mass, height) if np.isfinite(each).all()]):
            trend = np.polynomial.Polynomial.fit(times, logarithm, 1)(times)
            noise = 2 * np.std(logarithm - trend) * self.subject.noisy
            if trend[0] - trend[-1] > allowed + noise:
                return False
        return True

    def _fastest(self, measured: Measured, side: str) -> _Front | None:
        """The fastest front on one side that gains ground clear of the wall, if it is an invasion."""
        totals = {s: Moments.unpack(r) for s, r in _by_side(measured.total(self.name)).items()}
        slopes, fronts = totals[side], self._whole_window(measured, _ROWS[side])
        if slopes.count < totals["right"].count:
            return None
        advances = fronts[-1] - fronts[0]
        free = [not at_wall(farthest, self.grid) for farthest in fronts.max(axis=0)]
        gains = advances > _FEWEST_CELLS * self.grid.spacing[0]
        running = np.flatnonzero(gains & free & np.isfinite(slopes.mean)).tolist()
        running = [s for s in running if self._persists(measured, s, advances[s])]
        if not running:
            return None
        fastest = max(running, key=lambda s: slopes.mean[s])
        # What drives it may be below the threshold, as the infected are ahead of the recovered.
        if not any(
            gains[s] & self._persists(measured, s, advances[s])
            if np.isfinite(advances[s])
            else self._persists(measured, s, advances[fastest])
            for s in multiplying_species(self.subject.equation)
        ):
            return None
        error = math.sqrt(slopes.variance[fastest] / slopes.count) if slopes.count > 1 else None
        return _Front(fastest, float(slopes.mean[fastest]), error)

    def _is_faster(self, one: _Front, other: _Front) -> bool:
        """Whether noise cannot explain it. The greater of two equal speeds would be biased."""
        if one.error is None or other.error is None:
            return one.speed > other.speed * (1 + (_ALIKE if self.subject.noisy else 1e-9))
        return one.speed - other.speed > 3 * math.hypot(one.error, other.error)

    def summarise(self, measured: Measured) -> Summary:
        fronts = {side: front for side in _ROWS if (front := self._fastest(measured, side))}
        if not fronts:
            return {}
        side = next(iter(fronts))
        if len(fronts) > 1 and self._is_faster(fronts["left"], fronts["right"]):
            side = "left"
        summary: Summary = {
            "front_speed": fronts[side].speed,
            "front_speed_error": fronts[side].error,
            "front_side": side,
            "invader": self.subject.equation.names[fronts[side].species],
        }
        for each, front in fronts.items():
            summary |= {
                f"front_speed_{each}": front.speed,
                f"front_speed_{each}_error": front.error,
            }
        return summary

    def readings(self, summary: Mapping[str, Any]) -> Iterator[Reading]:
        if "front_speed" in summary:
            speed, error = summary["front_speed"], summary.get("front_speed_error")
            remark = which_front(summary, self.subject.equation)
            yield Reading("front_speed", "front speed", speed, error, remark=remark)


def which_front(summary: Mapping[str, Any], equation: Equation) -> str:
    """The words after a front speed that name its species and its side, where that is needed."""
    whose = f" for {summary['invader']}" * equation.is_mixture
    return whose + " to the left" * (summary.get("front_side") == "left")


def _by_side(record: Record) -> dict[str, Record]:
    """A state or a total holds the right front's arrays, as it always has, and the left's nested."""
    right = {name: array for name, array in record.items() if "/" not in name}
    return {"right": right, "left": unnest_all(record).get("left", {})}


def _joined(sides: Mapping[str, Record]) -> Record:
    return sides["right"] | nest_all({"left": sides["left"]})
