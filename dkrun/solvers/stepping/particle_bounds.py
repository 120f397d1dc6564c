"""The bounds on dt that particles set for each other, and those of open walls and of turning.

What depends on a particle's own position is measured by trial jumps, in `trial_jumps.py`.
"""

from typing import Literal, NamedTuple

import numpy as np

from dkrun.models.equation import Equation
from dkrun.models.species import Species
from dkrun.numerics.buffers import Array
from dkrun.numerics.compiled import inner
from dkrun.numerics.vectors import total
from dkrun.solvers.settings import Settings
from dkrun.solvers.stepping import timescales
from dkrun.solvers.stepping.bounds import INDEX, Bounds, bounds_in_kernel
from dkrun.solvers.stepping.current_bounds import MoveLimits
from dkrun.solvers.stepping.timescales import time_for

Method = Literal["Euler", "Heun", "Leimkuhler-Matthews"]

#: Steps between two measurements of the interactions. One passive species under steady terms keeps
#: all its bounds for as long.
KEPT_STEPS = 16
#: dt times the rate of what a step follows to second order, and of what it holds fixed.
SECOND_ORDER, FIRST_ORDER = 0.12, 0.02
#: The same for a pair force under Heun's steps. Its rate is an upper bound, which a harmonic pair
#: potential reaches. The variance of a cluster is then too low by a quarter of this squared.
_PAIR_STEP = 0.15
#: Heun's steps under a weak pair force let D·k²·dt at its wavenumber be this many `_PAIR_STEP`.
_WEAK_PAIR_REACH = 3.0
#: The bounds follow the particles' mean D, but no less than the largest D over this.
_MOST_SPREAD = 25.0
#: v·k·dt for the fastest swimmer, at the largest wavenumber k at which it feels others or a wall.
_SWIMMING_STEP = 0.05
#: A density that is counted in cells of width h has the wavenumber of this over h.
_CELL_WAVENUMBER = 0.5
#: D·dt/h² where D follows the count in a cell: a typical jump is a fifth of the cell.
_CELL_STEP = 0.02
#: D·k²·dt at the kernel's wavenumber. Euler's steps raise a threshold by half this fraction.
_KERNEL_STEP = 0.006
#: Below this gain ∂(ln D)/∂(ln ρ_G), the errors that ρ_G causes fall with it, and the step grows.
FULL_GAIN = FIRST_ORDER / _KERNEL_STEP
#: Leimkuhler and Matthews's steps misstate the rates of the fastest waves long before they do a
#: steady state. They may be stretched by this factor, while `KEPT_STEPS` fit between two outputs.
_MOST_STRETCH = 3.0
_PAIR_TERMS = {"diffusivity", "pair_potential", "pair_transform", "nearest_image"}
#: D·dt/L² between walls of which one is open, so that no step reaches from one to the other.
_OPEN_STEP = 0.05
#: The most steps for which a mesh's ρ_G is held, and the longest time for which any ρ_G is, as a
#: fraction of its response time. That moves no threshold, and biases s(k) by half this fraction.
_HELD_STEPS, _HELD_TIME = 4, 0.03


class ParticleRule(NamedTuple):
    """What is known of one species' bounds without its particles."""

    #: Each is 1/dt over the particles' typical diffusivity.
    cell_per_D: float
    kernel_per_D: float
    walls_per_D: float
    #: The pair interaction asks for 1/dt = the first of these times the larger of its own rate and
    #: `pair_k2`·D, but for no more than the second times its own rate.
    per_pair_rate: float
    most_per_pair_rate: float
    pair_k2: float
    #: That 1/dt is lowered to `output_rate`, but to no less than the share `least_share` of itself.
    output_rate: float
    least_share: float
    #: The typical diffusivity is at least this share of the largest.
    of_largest_D: float
    #: The D of particles that may appear during the step.
    entering: float
    moves: MoveLimits


def particle_rule(
    equation: Equation,
    species: Species,
    settings: Settings,
    method: Method,
    moves: MoveLimits,
    *,
    on_mesh: bool,
) -> ParticleRule:
    D = max(each.uniform_response[0] for each in equation.species)
    response = timescales.kernel_rate(equation) / D if D > 0 else 0.0
    pair_k2 = max((pair.wavenumber**2 for pair in equation.pair_potentials), default=0.0)
    pair_step = {"Euler": FIRST_ORDER, "Heun": _PAIR_STEP}.get(method, SECOND_ORDER)
    stretches = method == "Leimkuhler-Matthews" and on_mesh
    return ParticleRule(
        cell_per_D=1 / (_CELL_STEP * min(equation.grid.spacing) ** 2) if species.local else 0.0,
        kernel_per_D=max(kernel_wavenumber(equation) ** 2 / _KERNEL_STEP, response / _HELD_TIME),
        walls_per_D=1 / (_OPEN_STEP * equation.open_side**2),
        per_pair_rate=1 / pair_step,
        most_per_pair_rate=1 / FIRST_ORDER,
        pair_k2=pair_k2 / _WEAK_PAIR_REACH if method == "Heun" else pair_k2,
        output_rate=time_for(KEPT_STEPS, settings.interval),
        least_share=max(_growing_share(equation), 1 / _MOST_STRETCH) if stretches else 1.0,
        of_largest_D=1 / _MOST_SPREAD,
        entering=0.0 if equation.conserves_mass else species.uniform_response[0],
        moves=moves,
    )


def kernel_wavenumber(equation: Equation) -> float:
    """That of the kernel, if any motion depends on it."""
    kernel = equation.kernel
    return kernel.wavenumber if kernel and kernel in equation.moving_interactions else 0.0


def _growing_share(equation: Equation) -> float:
    """The fastest rate at which the pair potential makes a wave grow, over that of any wave."""
    response = timescales.response(equation.pair_potentials[0])
    return float(-response.min() / (np.abs(response).max() or 1))


def only_relaxes(equation: Equation) -> bool:
    """Whether one species has only a constant D and a pair force, which mostly damps its waves."""
    if equation.uses.keys() - _PAIR_TERMS or not equation.pair_potentials:
        return False
    steady = equation.sole.constant_diffusivity and equation.conserves_mass
    return steady and _growing_share(equation) < 1


def steps_per_mesh(equation: Equation, settings: Settings, *, on_mesh: bool) -> int:
    """How many automatic steps may share one ρ_G, which changes more slowly than a particle's D."""
    only_diffuses = not any(equation.terms_beyond({"diffusivity": ["rho_G"], "kernel": ["r"]}))
    if settings.dt or settings.scheme == "published":
        return 1
    if not (on_mesh and only_diffuses and equation.conserves_mass and has_full_gain(equation)):
        return 1
    rate = equation.sole.uniform_response[0] * kernel_wavenumber(equation) ** 2 / _KERNEL_STEP
    held = time_for(_HELD_TIME, timescales.kernel_rate(equation))
    return int(np.clip(held * rate, 1, _HELD_STEPS)) if rate > 0 else 1


def has_full_gain(equation: Equation) -> bool:
    """Whether ρ_G acts on a D so strongly from the start that its gain is not measured."""
    responses = (each.uniform_response for each in equation.species)
    return any(abs(smoothed) > FULL_GAIN * D for D, _, smoothed in responses)


@inner
def motion_bounds(
    rule: ParticleRule, responses: Array, D: Array, top: float, speed: float
) -> Bounds:
    """From the pairs' rate and the kernel's gain, and the particles' D and its largest value.

    `speed` is their root mean square drift, which matters only where `rule.moves` has a length.
    """
    typical = max(total(D) / D.size, rule.of_largest_D * top) if D.size else 0.0
    typical, pair_rate = max(typical, rule.entering), responses[0]
    pairs = rule.per_pair_rate * max(pair_rate, rule.pair_k2 * typical)
    pairs = min(pairs, rule.most_per_pair_rate * pair_rate)
    pairs = min(pairs, max(rule.output_rate, rule.least_share * pairs))
    per_length, per_force_rate = rule.moves
    counting = max(2 * typical * per_length**2, speed * per_length, per_force_rate * pairs)
    return bounds_in_kernel(
        (INDEX.unstable_from, 2 / pair_rate),
        (INDEX.diffusion, 1 / (rule.cell_per_D * typical)),
        (INDEX.interactions, 1 / max(pairs, rule.kernel_per_D * typical * responses[1])),
        (INDEX.open_walls, 1 / (rule.walls_per_D * typical)),
        (INDEX.currents, 1 / counting),
    )


def _finest(equation: Equation) -> float:
    """The largest wavenumber at which the particles move each other."""
    cell = _CELL_WAVENUMBER / min(equation.grid.spacing) if equation.local else 0.0
    return max([cell, *(each.wavenumber for each in equation.moving_interactions)])


def per_speed(equation: Equation) -> float:
    """1/dt over the speed of the fastest swimmer."""
    return max(_finest(equation), 1 / equation.open_side) / _SWIMMING_STEP


def swimming_bounds(equation: Equation, species: Species, rate: float) -> Bounds:
    """`rate` is the speed of the fastest swimmer times `per_speed`.

    A speed that varies is held for the step, which misstates its effect on ρ by a share d·γ·dt/2.
    An absorbing wall likewise misses the swimmers that touch it and turn back within a step.
    """
    varies = species.terms["speed"].variables - {"t"} or equation.has_open_walls
    share = FIRST_ORDER / species.grid.dimension if varies else SECOND_ORDER
    return Bounds(swimming=time_for(1, rate), turning=time_for(share, species.turning_rate))


def reservoir_bounds(crossing_rate: float) -> Bounds:
    """From the drift at a wall over the box's side. It gets as far as diffusion may."""
    return Bounds(open_walls=time_for(_OPEN_STEP**0.5, crossing_rate))


def flight_bounds(equation: Equation, species: Species) -> Bounds:
    return Bounds(flights=time_for(FIRST_ORDER, species.flight_rate(_finest(equation) ** 2)))
