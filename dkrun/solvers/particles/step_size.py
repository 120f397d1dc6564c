"""dt: auto for particles. Their steps are rarely unstable, so accuracy sets every bound."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dkrun.formula.term import Term
from dkrun.models.equation import Equation
from dkrun.models.species import Species
from dkrun.numerics.buffers import Array
from dkrun.numerics.compiled import inner, summed
from dkrun.numerics.grid import AXES
from dkrun.solvers import clock, timescales
from dkrun.solvers.base import Settings
from dkrun.solvers.particles.interactions import summation

#: D·dt/h² where D follows the count in a cell: a typical jump is a fifth of the cell.
_CELL_STEP = 0.02
#: D·k²·dt at the kernel's wavenumber. Euler's steps raise a threshold by half this fraction.
_KERNEL_STEP = 0.006
#: How much longer those two may be for the fastest particle than for the typical one.
_FASTEST_ALLOWANCE = 25.0
#: |∇D|²·dt/D and |∂²D|·dt where D depends on position: a jump changes D by 2%.
_GRADIENT_STEP, _CURVATURE_STEP = 2e-4, 5e-3
#: dt as a fraction of the pair interaction's time, for second-order steps and for Euler's.
_PAIR_STEP, _EULER_PAIR_STEP = 0.12, 0.008
#: Those steps misstate the rates of the fastest waves long before any steady state. They may be
#: up to this many times longer, while so many still lie between two outputs.
_MOST_STRETCH, _STEPS_PER_OUTPUT = 3.0, 16
_PAIR_TERMS = {"diffusivity", "pair_potential", "pair_transform", "nearest_image"}
#: dt as a fraction of the times of drift, and of diffusion, across the features of U.
_EXTERNAL_STEP = 0.003
#: The same for a drift b: the time in which it carries a particle through a feature of another
#: term, and that of diffusion across its own, whose error is of second order.
_CROSSING_STEP, _SHEAR_STEP = 0.02, 0.05
#: Euler's steps spiral out of an eddy. Up to this Péclet number they are kept from emptying it.
_HIGHEST_PECLET = 30.0
#: D·dt/L² between walls of which one is open, so that no step reaches from one to the other.
_OPEN_STEP = 0.02
#: dt times the rate at which a heading is forgotten, and at which flights damp a term's features.
_TURNING_STEP, _FLIGHT_STEP = 0.05, 0.01
#: v·k·dt for the features of v itself, which set the density, and for those of other terms.
_SPEED_STEP, _SWIMMING_STEP = 0.01, 0.05
#: The most steps for which a mesh's ρ_G is held, and that time as a fraction of its response time.
#: A held field moves no threshold, and biases s(k) by half this fraction.
_HELD_STEPS, _HELD_TIME = 4, 0.03
#: Terms that change are looked at on no more points than this.
_FEW_POINTS = 2**14


class StepRule(NamedTuple):
    """1/dt is the largest of `fixed`, `per_diffusivity`·D, and what the pair interaction asks.

    That is `per_pair_rate` times its own rate or `pair_k2`·D. Where it is above `unseen`, it may be
    lowered towards that, down to the share `least`.
    """

    given_dt: float
    fixed: float
    per_diffusivity: float
    per_pair_rate: float
    pair_k2: float
    unseen: float
    least: float
    #: The largest |∂²U|, which limits stability.
    curvature: float
    #: The D of particles that may appear during the step.
    entering: float


def step_rule(
    equation: Equation,
    species: Species,
    times: Sequence[float],
    settings: Settings,
    *,
    second_order: bool,
) -> StepRule:
    """The strictest rule at any of these times, or else the one at the start."""
    if times:
        moments = [(species.at(t), species.at(t).refined(_FEW_POINTS)) for t in times]
    else:
        moments = [(species, species.refined())]
    rules = [_rule(equation, *each, settings, second_order) for each in moments]
    return StepRule(*np.max(rules, axis=0).tolist())


def _rule(
    equation: Equation, species: Species, fine: Species, settings: Settings, second_order: bool
) -> StepRule:
    """Particles feel what the grid misses, so U and b are taken on a finer one."""
    grid = equation.grid
    D = species.on_grid(species.diffusivity)
    slope, bend = timescales.derivatives(D, grid)
    # Where D falls to zero, a jump is held to a small part of a cell instead.
    steepness = slope**2 / np.maximum(D, 10 * slope * min(grid.spacing) + 1e-300)
    external_rate, external_k2, curvature = _external_scales(fine)
    speed, drift_rate, drift_k2 = _drift_scales(equation, fine)
    rates = (species.on_grid(r.rate) for r in equation.reactions if r.rate.variables & set(AXES))
    rate_k = max(
        (_wavenumber(f, timescales.derivatives(f, grid)[0]) for f in map(np.nan_to_num, rates)),
        default=0.0,
    )
    features = max(external_k2**0.5, _wavenumber(D, slope), rate_k)
    fixed = max(
        float(steepness.max()) / _GRADIENT_STEP,
        float(bend.max()) / _CURVATURE_STEP,
        max(external_rate, drift_rate) / _EXTERNAL_STEP,
        speed * features / _CROSSING_STEP,
        species.turning_rate / _TURNING_STEP,
        species.constant("levy.coefficient")
        * _finest(equation, species, max(features, drift_k2**0.5)) ** species.constant("levy.index")
        / _FLIGHT_STEP,
    )
    pair_step = _PAIR_STEP if second_order else _EULER_PAIR_STEP
    per_diffusivity = max(
        external_k2 / _EXTERNAL_STEP,
        1 / (_CELL_STEP * min(grid.spacing) ** 2) if species.local else 0.0,
        equation.kernel.wavenumber**2 / _KERNEL_STEP if equation.kernel else 0.0,
        max(drift_k2, rate_k**2 / 4) / _SHEAR_STEP,
        *(
            1 / (_OPEN_STEP * side**2)
            for side, walls in zip(grid.length, equation.walls, strict=True)
            if any(wall.is_open for wall in walls)
        ),
    )
    entering = 0.0 if equation.conserves_mass else float(D.mean())
    return StepRule(
        given_dt=settings.dt or 0.0,
        fixed=fixed,
        per_diffusivity=per_diffusivity,
        per_pair_rate=1 / pair_step,
        pair_k2=max((pair.wavenumber**2 for pair in equation.pair_potentials), default=0.0),
        unseen=timescales.time_for(_STEPS_PER_OUTPUT, settings.interval),
        least=_least_share(equation, settings) if second_order else 1.0,
        curvature=curvature,
        entering=entering,
    )


def _least_share(equation: Equation, settings: Settings) -> float:
    """Only waves that relax may be stepped over: not those that grow or travel, nor close pairs."""
    on_mesh = summation(equation, settings) == "mesh"
    if settings.format_1 or not on_mesh or equation.uses.keys() - _PAIR_TERMS:
        return 1.0
    response = timescales.response(equation.pair_potentials[0])
    return float(np.clip(-response.min() / np.abs(response).max(), 1 / _MOST_STRETCH, 1))


def steps_per_mesh(equation: Equation) -> int:
    """How many automatic steps may share one ρ_G, which changes more slowly than a particle's D."""
    only_diffuses = equation.uses == {"diffusivity": {"rho_G"}, "kernel": {"r"}}
    if not (only_diffuses and equation.conserves_mass and equation.kernel):
        return 1
    rate = equation.sole.uniform_response[0] * equation.kernel.wavenumber**2 / _KERNEL_STEP
    held = timescales.time_for(_HELD_TIME, timescales.kernel_rate(equation))
    return int(np.clip(held * rate, 1, _HELD_STEPS)) if rate > 0 else 1


def _finest(equation: Equation, species: Species, features: float) -> float:
    """The largest wavenumber on which a particle's fate depends."""
    cell = 0.5 / min(equation.grid.spacing) if species.local else 0.0
    return max(features, cell, *(each.wavenumber for each in equation.interactions))


def per_speed(equation: Equation, species: Species) -> float:
    """1/dt over the speed of the fastest swimmer."""
    grid, terms = equation.grid, [*species.terms.values(), *(r.rate for r in equation.reactions)]

    def wavenumber(term: Term | None) -> float:
        if term is None or term.variables.isdisjoint(AXES):
            return 0.0
        # A term of t may be flat at the start.
        field = np.nan_to_num(species.on_grid(term))
        return max(
            _wavenumber(field, timescales.derivatives(field, grid)[0]), 2 * np.pi / min(grid.length)
        )

    walls = max((1 / grid.length[axis] for axis in grid.walled_axes), default=0.0)
    others = _finest(equation, species, max(walls, *map(wavenumber, terms)))
    return max(
        min(wavenumber(species.speed), 0.3 / min(grid.spacing)) / _SPEED_STEP,
        others / _SWIMMING_STEP,
    )


def _wavenumber(field: Array, slope: Array) -> float:
    return float(np.pi * slope.max() / np.ptp(field)) if np.ptp(field) else 0.0


def _external_scales(species: Species) -> tuple[float, float, float]:
    """U's rate, the k² of its features and its curvature."""
    if species.external_potential is None:
        return 0.0, 0.0, 0.0
    U = species.on_grid(species.external_potential)
    slope, curvature = timescales.derivatives(U, species.grid)
    return timescales.external_rate(species), _wavenumber(U, slope) ** 2, float(curvature.max())


def _drift_scales(equation: Equation, species: Species) -> tuple[float, float, float]:
    """b's largest size, the rate at which it changes along a path, and the k² of its features."""
    grid, flow = species.grid, {axis: species.on_grid(b) for axis, b in species.drift.items()}
    speed = float(np.sqrt(np.max(sum(b**2 for b in flow.values()))))
    if not speed > 0:
        return 0.0, 0.0, 0.0
    # A jump in b counts as a change over one output cell or so, which is where it is seen.
    sharpest = 2 * np.pi * max(np.minimum(grid.shape, 128) / grid.length)
    k = min(
        max(_wavenumber(b, timescales.derivatives(b, grid)[0]) for b in flow.values()), sharpest
    )
    D = max(species.uniform_response[0], 1e-300)
    turning = max(
        np.abs(sum(flow[a] * np.gradient(b, grid.spacing[a], axis=a) for a in flow)).max()
        for b in flow.values()
    )
    rate = min(float(turning) / speed, speed * k)
    if rate > 0:
        rate *= float(np.clip(0.2 * rate / (D * k**2), 0.2, _HIGHEST_PECLET))
    for axis, b in flow.items():  # Its layer at a mirror has the depth D/b.
        ends = [end for end in (0, -1) if equation.walls[axis][end].kind == "reflecting"]
        at_walls = float(np.abs(b.take(np.array(ends, int), axis)).max(initial=0))
        rate = max(rate, at_walls * min(at_walls / D, sharpest / 20))
    return speed, rate, k**2


@inner
def _mean(values: Array) -> float:
    total = 0.0
    for i in range(values.size):
        total = summed(total, values[i])
    return float(total / values.size)


@inner
def update_limits(state: Array, rule: StepRule, D: Array, top: float) -> None:
    """Set the clock's limits from the particles' D, its `top`, and the clock's pair rate."""
    pair_rate = state[clock.STIFFNESS]
    typical = max(_mean(D), top / _FASTEST_ALLOWANCE) if D.size else 0.0
    typical = max(typical, rule.entering)
    pairs = rule.per_pair_rate * max(pair_rate, rule.pair_k2 * typical)
    pairs = min(pairs, max(rule.unseen, rule.least * pairs))
    rate = max(rule.fixed, rule.per_diffusivity * typical, pairs)
    clock.set_limit(state, rule.given_dt, 1 / rate, 2 / (pair_rate + rule.curvature))
