"""The bounds on dt for densities on cells: finite volumes, the lattice, and their processes."""

import math
from typing import NamedTuple

import numpy as np

from dkrun.config.terms import is_local
from dkrun.models.equation import Equation
from dkrun.models.species import Species
from dkrun.numerics.buffers import Array
from dkrun.numerics.compiled import inline, kernel
from dkrun.solvers.stepping import timescales
from dkrun.solvers.stepping.bounds import INDEX, Bounds, bounds_in_kernel
from dkrun.solvers.stepping.timescales import time_for

#: dt: auto as a fraction of the stability limit: for finite volumes, for both published schemes
#: with their plain Euler noise, and for the lattice.
_GAUSSIAN_SAFETY, PUBLISHED_SAFETY, _LATTICE_SAFETY = 0.9, 0.2, 0.8
#: The lattice's, where motion depends on a cell's own count: the variance is biased in proportion.
_LOCAL_LATTICE_SAFETY = 0.2
#: Steps between two estimates of how steeply the D of a single species rises with ρ, and between
#: two sets of a mixture's exact eigenvalues.
STIFFNESS_STEPS = 16
#: With noise, the larger of a mixture's `stiffness.non_reciprocity` and (Im λ)²/Re λ counts this
#: many times. That keeps the variance of the finest wave within 8%.
_NON_RECIPROCAL_WEIGHT = 20.0
#: In that ratio, Re λ counts as at least this share of |λ|.
_LEAST_DAMPING = 0.1
#: dt as a fraction of the time of the interactions' fastest mode.
_INTERACTION_STEP = 0.1
#: dt·b²/D under a drift b. Euler's step takes half that share from the diffusion along the flow.
_FLOW_STEP = 0.04
#: The bound of a drift stops at this share of the stable step, which offsets the grid's own error.
_SHORTEST_FLOW_STEP = 0.25
#: A step carries a swimmer over this share of the range on which its speed senses the density.
_SENSING_STEP = 0.1
#: For swimmers' Runge-Kutta steps, dt times the fastest rate of decay, and the Courant number.
_DECAY_STEP, _COURANT = 1.0, 0.8
#: Such a step damps a wave by (ω·dt)⁴/12. That may be this share of the damping that the noise
#: offsets, but the Courant number is never lowered below the second number for it.
_DAMPING, _LEAST_COURANT = 0.03, 0.04
#: On the lattice, dt times the rate at which a swimmer forgets its heading.
_TURNING_STEP = 0.02
#: dt times the rate at which flights damp the finest wave.
_FLIGHT_STEP = 0.5
#: For implicit finite volumes, dt over ρ_G's response time. It biases s(k) by half as much.
_KERNEL_STEP = 0.03
#: Their dt in explicit limits, at the typical D and at the largest; beyond, fine modes ring long.
_TYPICAL_REACH, _LONGEST_REACH = 4.0, 32.0


class HoppingRule(NamedTuple):
    """What is known of one species' bounds before the run."""

    #: dt: auto as a fraction of the stability limit.
    safety: float
    #: The bound that the interactions set in the uniform state.
    interactions: float
    #: The factor by which a dependence of D on ρ_G raises the fastest decay rate.
    kernel_stiffening: float
    #: The fastest rate of the pair interaction, per unit of density.
    pair_response: float
    stiffness_steps: int
    #: Whether a given dt is shortened where only the dependence of D on ρ makes it unstable.
    shortens: bool
    #: The largest dt·b²/D under a drift b, and the share of the stable step at which that stops.
    flow_step: float
    shortest_flow_step: float


class Extremes(NamedTuple):
    """What the present state adds to a `HoppingRule`. Each is the largest over the cells."""

    diffusivity: float
    #: The rate at which mass leaves a cell.
    leaving: float
    #: The factor by which the dependence of D on the densities raises the fastest decay rate.
    stiffening: float
    #: The factor that dt: auto takes in its place. In a coupled mixture it can be larger.
    safe_stiffening: float
    pair_rate: float
    #: b², for the drift b.
    flow: float


def hopping_rule(
    equation: Equation, species: Species, *, whole_particles: bool, published: bool
) -> HoppingRule:
    safety = PUBLISHED_SAFETY if published else _GAUSSIAN_SAFETY
    if whole_particles:
        safety = _LOCAL_LATTICE_SAFETY if equation.local else _LATTICE_SAFETY
    elif species.flies:  # Held noise is exact only if nothing else damps the finest waves.
        safety /= 2
    pair_response = max(map(timescales.fastest_response, species.pair_potentials))
    density = equation.typical_mass / equation.grid.volume
    rate = timescales.kernel_rate(equation) + pair_response * density
    return HoppingRule(
        safety,
        time_for(_INTERACTION_STEP, rate),
        timescales.kernel_stiffening(equation, species, equation.grid.difference_laplacian()),
        pair_response,
        # In a mixture, one species' D can stiffen at once where another arrives.
        STIFFNESS_STEPS if len(equation.species) == 1 else 1,
        shortens=len(equation.species) > 1 and any(map(is_local, species.diffusivity.variables)),
        flow_step=_FLOW_STEP,
        shortest_flow_step=_SHORTEST_FLOW_STEP,
    )


@inline
def _euler_limit(found: Extremes, stiffening: float) -> float:
    """No mode decays faster than twice the largest rate of leaving a cell (Gershgorin)."""
    return 1 / (found.leaving * stiffening + found.pair_rate / 2)


@kernel
def hopping_bounds(rule: HoppingRule, found: Extremes) -> Bounds:
    """For Euler's steps of hops between cells."""
    stable = _euler_limit(found, found.safe_stiffening)
    drift = np.inf
    if found.flow:
        accurate = rule.flow_step * found.diffusivity / found.flow
        drift = max(accurate, rule.shortest_flow_step * stable)
    return bounds_in_kernel(
        (INDEX.unstable_from, _euler_limit(found, found.stiffening)),
        (INDEX.shortened_up_to, _euler_limit(found, 1.0) if rule.shortens else 0.0),
        (INDEX.stability, rule.safety * stable),
        (INDEX.drift, drift),
        (INDEX.interactions, rule.interactions),
    )


def coupling_factors(
    eigenvalues: Array, estimate: float, non_reciprocity: float | None
) -> tuple[float, float]:
    """The factors on Gershgorin's `estimate` of |λ|, for the stability limit and for dt: auto.

    They are for mixtures whose diffusivities depend on each other. Euler's steps are stable while
    dt·k²·|λ|²/Re λ < 2 for each eigenvalue λ, which is complex where species chase each other.
    The first factor is below 1 where the estimate is too large. The second is at least 1.
    `non_reciprocity` is None without noise.
    """
    if not estimate:
        return 1.0, 1.0
    real, size = np.abs(eigenvalues.real), np.abs(eigenvalues)
    oscillation = eigenvalues.imag**2 / (np.maximum(real, _LEAST_DAMPING * size) + 1e-300)
    stable = np.max(real + oscillation)
    accurate = max(stable, estimate)
    if non_reciprocity is not None:
        rate = max(non_reciprocity, oscillation.max())
        accurate = max(accurate, real.max() + _NON_RECIPROCAL_WEIGHT * rate)
    return float(stable / estimate), float(accurate / estimate)


class Velocities(NamedTuple):
    """Of a swimming species. Each is the largest over the cells."""

    speed: float
    #: That of waves of density, which is above the speed where that rises with the density.
    waves: float
    #: The drift, or for a field the part of it that the centred flux carries.
    drift: float


class SwimmingRule:
    """A swimming species has the bounds of its hops, and these on top.

    An unstable given dt is shortened, unless even free swimmers with the largest D and speed
    could not take it.
    """

    def __init__(
        self, equation: Equation, species: Species, hopping: HoppingRule, spin: float, tumble: float
    ) -> None:
        """`spin` is the rate of hopping to either neighbouring heading."""
        grid, self._hopping, self._turning_rate = equation.grid, hopping, species.turning_rate
        self._spin, self._tumble = spin, tumble
        inverse_h = 1 / np.array(grid.spacing)
        self._sum_h, self._sum_h2 = float(inverse_h.sum()), float(inverse_h @ inverse_h)
        self._range = math.inf
        if sensed := species.terms["speed"].variables & equation.densities.keys():
            kernels = [equation.densities[name].kernels for name in sensed]
            self._range = min(G[0].radius if G else 2 * min(grid.spacing) for G in kernels)

    def runge_kutta(self, found: Extremes, fastest: Velocities, *, noisy: bool) -> Bounds:
        """For a field. Its steps are stable in about an ellipse with the half axes 2.5 and 1.7."""
        spin, tumble, across = self._spin, self._tumble, math.sqrt(self._sum_h2)
        decay, safe_decay = (
            2 * found.leaving * stiffening + 4 * spin + tumble + found.pair_rate
            for stiffening in (found.stiffening, found.safe_stiffening)
        )
        advection = fastest.waves * across + fastest.drift * self._sum_h
        free_decay = 4 * found.diffusivity * self._sum_h2 + 4 * spin + tumble
        gentle = math.inf
        if noisy and advection > 1e-60:
            damping = self._turning_rate / 2 + 2 * found.diffusivity * self._sum_h2
            gentle = (24 * _DAMPING * damping / advection**4) ** (1 / 3)
            gentle = max(gentle, _LEAST_COURANT / advection)
        hopping = hopping_bounds(self._hopping, found)
        return hopping._replace(
            unstable_from=time_for(1, math.hypot(decay / 2.5, advection / 1.7)),
            shortened_up_to=time_for(1, math.hypot(free_decay / 2.5, fastest.speed * across / 1.7)),
            stability=min(
                hopping.stability, time_for(1, safe_decay / _DECAY_STEP + advection / _COURANT)
            ),
            swimming=min(gentle, time_for(_SENSING_STEP * self._range, fastest.waves)),
        )

    def lattice(self, found: Extremes, fastest: Velocities) -> Bounds:
        """For whole particles, whose chances to hop, turn or tumble must sum to less than 1."""
        turning, across = 2 * self._spin + self._tumble, math.sqrt(self._sum_h2)
        diffusing = 2 * found.diffusivity * self._sum_h2
        rest = turning + fastest.waves * across + 2 * fastest.drift * self._sum_h
        leaving, safe_leaving = (
            diffusing * stiffening + found.pair_rate / 2 + rest
            for stiffening in (found.stiffening, found.safe_stiffening)
        )
        free = diffusing + turning + fastest.speed * across
        hopping = hopping_bounds(self._hopping, found)
        return hopping._replace(
            unstable_from=time_for(1, leaving),
            shortened_up_to=time_for(1, free),
            stability=min(hopping.stability, time_for(_LATTICE_SAFETY, safe_leaving)),
            swimming=time_for(_SENSING_STEP * self._range, fastest.waves),
            turning=time_for(_TURNING_STEP, self._turning_rate),
        )


def flight_bounds(fastest_decay: float) -> Bounds:
    return Bounds(flights=time_for(_FLIGHT_STEP, fastest_decay))


def implicit_bounds(typical: float, top: float, kernel_rate: float, explicit_rate: float) -> Bounds:
    """For implicit finite volumes, from the typical and the largest D, and two rates per unit D."""
    reach = max(typical / _TYPICAL_REACH, top / _LONGEST_REACH)
    return Bounds(
        diffusion=time_for(1, reach * explicit_rate),
        interactions=time_for(_KERNEL_STEP, typical * kernel_rate),
    )
