"""What all motion from cell to cell shares: a species' face rates, kept up to date."""

from typing import NamedTuple

import numpy as np

from dkrun.models.species import Species
from dkrun.numerics import streams
from dkrun.numerics.buffers import ROW, Array, zeros
from dkrun.numerics.compiled import kernel, thin_kernel
from dkrun.numerics.grid import AXES
from dkrun.numerics.vectors import largest
from dkrun.solvers.discretisation.cell_store import CellStore
from dkrun.solvers.discretisation.coefficients import TermsOnCells
from dkrun.solvers.discretisation.face_rates import (
    FaceRates,
    face_rates,
    numerical_diffusion,
    own_rise,
    update_rates,
    update_rises,
)
from dkrun.solvers.processes.base import AddedDiffusion, Process
from dkrun.solvers.sensing.cell_formula import refresh
from dkrun.solvers.sensing.stiffness import Nudges, nudges_for, stiffening
from dkrun.solvers.stepping import clock, timescales
from dkrun.solvers.stepping.bounds import Bounds
from dkrun.solvers.stepping.field_bounds import Extremes, HoppingRule, hopping_bounds, hopping_rule


class SpeciesCells(NamedTuple):
    """What a kernel needs to move one species. Arrays have a column for each cell."""

    clock: Array
    #: The species' first random stream.
    stream: int
    rho: Array
    #: The layout of the ways, 1/h² for each axis, and h² times the rates: those of `FaceRates`.
    ways: Array
    inverse_h2: Array
    rates: Array
    #: The species' rows of `FaceCounts.crossed`. There are none unless currents are counted.
    crossed: Array
    #: Four temporaries of a block's length for each thread's part.
    scratch: Array


class RateInputs(NamedTuple):
    """What a kernel needs to update one species' face rates, and to bound its step."""

    clock: Array
    faces: FaceRates
    rule: HoppingRule
    #: The density of all species.
    total: Array
    nudges: Nudges
    #: One number: the last result of `stiffness.stiffening`, or 0 before the first.
    stiffening: Array
    #: The two `coupling_factors` on it, which are 1 for a species that is not coupled to another.
    coupling: Array


@thin_kernel
def measure_rates(inputs: RateInputs, flow: float) -> Extremes:
    """Set D and the rates, once the rises are set. `flow` is the largest b²."""
    state, rule, D = inputs.clock, inputs.rule, inputs.faces.terms.diffusivity
    refresh(D, state[clock.TIME])
    if int(state[clock.STEP]) % rule.stiffness_steps == 0 or not inputs.stiffening[0]:
        inputs.stiffening[0] = stiffening(D, inputs.nudges, state[clock.TIME])
    top = clock.check_diffusivity(state, D.values)
    return Extremes(
        top,
        update_rates(inputs.faces, state, top),
        max(inputs.stiffening[0] * inputs.coupling[0], 1.0) * rule.kernel_stiffening,
        inputs.stiffening[0] * inputs.coupling[1] * rule.kernel_stiffening,
        rule.pair_response * largest(inputs.total) if rule.pair_response else 0.0,
        flow,
    )


@kernel
def _passive_bounds(inputs: RateInputs, flow: float) -> Bounds:
    update_rises(inputs.faces)
    return hopping_bounds(inputs.rule, measure_rates(inputs, flow))


@thin_kernel
def begin_step(inputs: RateInputs, flow: float, until: float, last: int, measure: bool) -> float:
    """The next step of a compiled time loop, or 0 at its end. With `measure`, rates are updated.

    Each kind of motion has its own loop, as Numba cannot cache one that is handed its kernels.
    """
    if not clock.is_running(inputs.clock, until, last):
        return 0.0
    if measure:
        clock.limit_step(inputs.clock, (_passive_bounds(inputs, flow),))
    return 0.0 if inputs.clock[clock.FAULT] else clock.next_step(inputs.clock, until)


class CellMotion(Process[CellStore]):
    """Drift and diffusion of one species. A subclass moves mass at the rates of `faces`."""

    def __init__(self, store: CellStore, index: int) -> None:
        super().__init__(store, index)
        equation, species, sensor = store.equation, self.species, store.sensor
        self.terms = TermsOnCells(equation, index, sensor)
        self.faces = faces = face_rates(species, self.terms.coefficients, self._own_rise())
        self.cells = SpeciesCells(
            clock=store.clock,
            stream=index * streams.PER_SPECIES,
            rho=sensor.species[index],
            ways=faces.ways,
            inverse_h2=faces.inverse_h2,
            rates=faces.rates,
            crossed=store.face_counts.crossed[index],
            scratch=zeros(store.threads.parts, 4, ROW),
        )
        self.inputs = RateInputs(
            clock=store.clock,
            faces=faces,
            rule=hopping_rule(
                equation,
                species,
                whole_particles=store.whole_particles,
                published=store.settings.scheme == "published",
            ),
            total=sensor.total,
            nudges=nudges_for(equation, index, sensor.table, self._nudge_room),
            stiffening=zeros(1),
            coupling=store.coupling if store.coupled[index] else np.ones(2),
        )
        self.state[f"stiffening_{index}"] = self.inputs.stiffening
        self.is_constant = species.variables <= set(AXES) and not any(species.pair_potentials)

    @classmethod
    def acts_on(cls, store: CellStore, species: Species) -> bool:
        """A swimmer's drift and diffusion are part of its swimming."""
        return not species.speed

    def _own_rise(self) -> Array | None:
        """The part of Δ that a particle's own pair potential makes, if it is to be left out.

        It matters for the counted current of a species that is driven. A field of swimmers needs
        none, as it carries its drift in a centred flux.
        """
        store, species = self.store, self.species
        W = species.pair_potentials[self.index] if species.pair_potentials else None
        is_pushed = species.is_pushed or store.equation.has_open_walls
        is_driven = store.whole_particles if species.speed else is_pushed
        if not (W and is_driven and store.settings.N and store.settings.counted):
            return None
        return own_rise(W, store.grid, 1 / store.settings.N)

    def _nudge_room(self, rows: int) -> Array:
        return self.store.temporary("nudges", rows, self.store.grid.size)

    def bounds(self, until: float) -> Bounds:
        self.terms.update(self.store.time)
        return self._bounds()

    def _bounds(self) -> Bounds:
        """Set the face rates from the present terms, and return the bounds on dt."""
        bounds: Bounds = self.store.call(_passive_bounds, self.inputs, self.terms.flow)
        return bounds

    def added_diffusion(self) -> AddedDiffusion:
        rho = self.cells.rho.reshape(self.store.grid.shape)
        by_drift, by_step = numerical_diffusion(self.faces, rho, self.store.clock[clock.LAST_DT])
        if not (by_drift or by_step):
            return AddedDiffusion()
        return self._as_shares(by_drift)._replace(by_step=by_step / self._spread())

    def _as_shares(self, by_drift: float) -> AddedDiffusion:
        """From Σρ·D′ over the cells, for the diffusivity D′ that the grid adds under a drift."""
        weight = max(float(np.abs(self.cells.rho).sum()), 1e-300)
        return AddedDiffusion(by_drift=by_drift / self._spread(), diffusivity=by_drift / weight)

    def _spread(self) -> float:
        """Σ|ρ|·D over the cells, of which an added diffusion is a share."""
        return max(float(np.sum(self._diffusivity() * np.abs(self.cells.rho))), 1e-100)

    def _diffusivity(self) -> Array:
        """How fast the species spreads in each cell, by all its means."""
        flights = timescales.flight_diffusivity(self.store.equation, self.species)
        return np.asarray(self.faces.terms.diffusivity.values + flights)
