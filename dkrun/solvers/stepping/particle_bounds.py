"""The bounds on dt for particles. Their steps are rarely unstable, so accuracy sets every bound."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dkrun.formula.term import Term
from dkrun.models.equation import Equation
from dkrun.models.species import Species
from dkrun.numerics.buffers import Array
from dkrun.numerics.compiled import inner
from dkrun.numerics.grid import AXES
from dkrun.numerics.vectors import total
from dkrun.solvers.settings import Settings
from dkrun.solvers.stepping import timescales
from dkrun.solvers.stepping.bounds import INDEX, Bounds, bounds_in_kernel
from dkrun.solvers.stepping.timescales import time_for

#: Steps between two measurements of the pair interaction's rate. One passive species under steady
#: terms keeps all its bounds for as long.
KEPT_STEPS = 16
#: D·dt/h² where D follows the count in a cell: a typical jump is a fifth of the cell.
_CELL_STEP = 0.02
#: D·k²·dt at the kernel's wavenumber. Euler's steps raise a threshold by half this fraction.
_KERNEL_STEP = 0.006
#: The bounds follow the particles' mean D, or their largest D over this number if that is more.
_FASTEST_ALLOWANCE = 25.0
#: |∇D|²·dt/D and |∂²D|·dt where D depends on position: a jump changes D by 2%.
_GRADIENT_STEP, _CURVATURE_STEP = 2e-4, 5e-3
#: dt as a fraction of the pair interaction's time, for second-order steps and for Euler's.
_PAIR_STEP, _EULER_PAIR_STEP = 0.12, 0.008
#: Second-order steps misstate the rates of the fastest waves long before they do a steady state.
#: They may be stretched by the first factor, while the second number of them fit between outputs.
_MOST_STRETCH, _STEPS_PER_OUTPUT = 3.0, 16
_PAIR_TERMS = {"diffusivity", "pair_potential", "pair_transform", "nearest_image"}
#: dt as a fraction of the times of drift, and of diffusion, across the features of U.
_EXTERNAL_STEP = 0.003
#: dt as a fraction of the time in which a drift b carries a particle through a feature of another
#: term, and of the time of diffusion across b's own features, whose error is of second order.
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


class ParticleRule(NamedTuple):
    """What is known of one species' bounds without its particles.

    Each of the first fields is 1/dt for the bound of that name. Those that end in `_per_D` are
    still to be multiplied by the particles' typical diffusivity.
    """

    diffusion: float
    diffusion_per_D: float
    drift: float
    drift_per_D: float
    external: float
    external_per_D: float
    kernel_per_D: float
    walls_per_D: float
    reactions_per_D: float
    flights: float
    #: The pair interaction asks for 1/dt = this times the larger of its own rate and `pair_k2`·D.
    per_pair_rate: float
    pair_k2: float
    #: That 1/dt is lowered to `output_rate`, but to no less than the share `least_share` of itself.
    output_rate: float
    least_share: float
    #: The largest |∂²U|, which limits stability.
    curvature: float
    #: The D of particles that may appear during the step.
    entering: float


def particle_rule(
    equation: Equation,
    species: Species,
    times: Sequence[float],
    settings: Settings,
    *,
    second_order: bool,
    on_mesh: bool,
) -> ParticleRule:
    """The strictest rule at any of these times, or else the one at the start."""
    if times:
        moments = [(species.at(t), species.at(t).refined(_FEW_POINTS)) for t in times]
    else:
        moments = [(species, species.refined())]
    least_share = _least_share(equation) if second_order and on_mesh else 1.0
    pairs = 1 / (_PAIR_STEP if second_order else _EULER_PAIR_STEP), least_share
    rules = [_rule(equation, *each, settings, *pairs) for each in moments]
    return ParticleRule(*np.max(rules, axis=0).tolist())


def _rule(
    equation: Equation,
    species: Species,
    fine: Species,
    settings: Settings,
    per_pair_rate: float,
    least_share: float,
) -> ParticleRule:
    """Particles feel what the grid misses, so U and b are taken on `fine`, which has more cells."""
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
    finest = _finest(equation, species, max(features, drift_k2**0.5))
    open_sides = [
        side
        for side, walls in zip(grid.length, equation.walls, strict=True)
        if any(wall.is_open for wall in walls)
    ]
    return ParticleRule(
        diffusion=max(steepness.max() / _GRADIENT_STEP, bend.max() / _CURVATURE_STEP),
        diffusion_per_D=1 / (_CELL_STEP * min(grid.spacing) ** 2) if species.local else 0.0,
        drift=max(drift_rate / _EXTERNAL_STEP, speed * features / _CROSSING_STEP),
        drift_per_D=drift_k2 / _SHEAR_STEP,
        external=external_rate / _EXTERNAL_STEP,
        external_per_D=external_k2 / _EXTERNAL_STEP,
        kernel_per_D=equation.kernel.wavenumber**2 / _KERNEL_STEP if equation.kernel else 0.0,
        walls_per_D=1 / (_OPEN_STEP * min(open_sides, default=np.inf) ** 2),
        reactions_per_D=rate_k**2 / 4 / _SHEAR_STEP,
        flights=species.flight_rate(finest**2) / _FLIGHT_STEP,
        per_pair_rate=per_pair_rate,
        pair_k2=max((pair.wavenumber**2 for pair in equation.pair_potentials), default=0.0),
        output_rate=time_for(_STEPS_PER_OUTPUT, settings.interval),
        least_share=least_share,
        curvature=curvature,
        entering=0.0 if equation.conserves_mass else float(D.mean()),
    )


def _least_share(equation: Equation) -> float:
    """The inverse of the factor by which second-order steps on a mesh may be stretched.

    Only waves that relax may be stepped over, and not those that grow or travel.
    """
    if equation.uses.keys() - _PAIR_TERMS:
        return 1.0
    response = timescales.response(equation.pair_potentials[0])
    return float(np.clip(-response.min() / np.abs(response).max(), 1 / _MOST_STRETCH, 1))


def steps_per_mesh(equation: Equation, settings: Settings, *, on_mesh: bool) -> int:
    """How many automatic steps may share one ρ_G, which changes more slowly than a particle's D."""
    only_diffuses = not any(equation.terms_beyond({"diffusivity": ["rho_G"], "kernel": ["r"]}))
    if settings.dt or settings.scheme == "published":
        return 1
    if not (on_mesh and only_diffuses and equation.conserves_mass and equation.kernel):
        return 1
    rate = equation.sole.uniform_response[0] * equation.kernel.wavenumber**2 / _KERNEL_STEP
    held = time_for(_HELD_TIME, timescales.kernel_rate(equation))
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
    """About that of a field's sharpest feature, from the size of its gradient."""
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
    # Against a reflecting wall, the drift piles the particles up in a layer of depth D/b.
    for axis, b in flow.items():
        ends = [end for end in (0, -1) if equation.walls[axis][end].kind == "reflecting"]
        at_walls = float(np.abs(b.take(np.array(ends, int), axis)).max(initial=0))
        rate = max(rate, at_walls * min(at_walls / D, sharpest / 20))
    return speed, rate, k**2


@inner
def motion_bounds(rule: ParticleRule, pair_rate: float, D: Array, top: float) -> Bounds:
    """For drift and diffusion, from the particles' D, its largest value, and the pairs' rate."""
    typical = max(total(D) / D.size, top / _FASTEST_ALLOWANCE) if D.size else 0.0
    typical = max(typical, rule.entering)
    pairs = rule.per_pair_rate * max(pair_rate, rule.pair_k2 * typical)
    pairs = min(pairs, max(rule.output_rate, rule.least_share * pairs))
    return bounds_in_kernel(
        (INDEX.unstable_from, 2 / (pair_rate + rule.curvature)),
        (INDEX.diffusion, 1 / max(rule.diffusion, rule.diffusion_per_D * typical)),
        (INDEX.drift, 1 / max(rule.drift, rule.drift_per_D * typical)),
        (INDEX.external_potential, 1 / max(rule.external, rule.external_per_D * typical)),
        (INDEX.interactions, 1 / max(pairs, rule.kernel_per_D * typical)),
        (INDEX.open_walls, 1 / (rule.walls_per_D * typical)),
        (INDEX.reactions, 1 / (rule.reactions_per_D * typical)),
    )


def swimming_bounds(species: Species, rate: float) -> Bounds:
    """`rate` is the speed of the fastest swimmer times `per_speed`."""
    return Bounds(swimming=time_for(1, rate), turning=time_for(_TURNING_STEP, species.turning_rate))
