"""dt: auto for particles. Their steps are rarely unstable, so accuracy sets every bound."""

from typing import NamedTuple

import numpy as np

from dkrun.models.equation import Equation
from dkrun.models.species import Species
from dkrun.numerics.buffers import Array
from dkrun.numerics.compiled import inner
from dkrun.solvers import clock, timescales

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
#: dt as a fraction of the times of drift, and of diffusion, across the features of U.
_EXTERNAL_STEP = 0.003


class StepRule(NamedTuple):
    """1/dt is the largest of `fixed`, `per_diffusivity`·D and `per_pair_rate`·(pair rate)."""

    given_dt: float
    fixed: float
    per_diffusivity: float
    per_pair_rate: float
    #: The largest |∂²U|, which limits stability.
    curvature: float


def step_rule(equation: Equation, given_dt: float | None, *, second_order: bool) -> StepRule:
    grid, mean = equation.grid, 1 / equation.grid.volume
    D = equation.sole.diffusivity_on_grid(mean, mean)
    slope, bend = timescales.derivatives(D, grid)
    # Where D falls to zero, a jump is held to a small part of a cell instead.
    steepness = slope**2 / np.maximum(D, 10 * slope * min(grid.spacing) + 1e-300)
    external_rate, external_k2, curvature = _external_scales(equation.sole)
    fixed = max(
        float(steepness.max()) / _GRADIENT_STEP,
        float(bend.max()) / _CURVATURE_STEP,
        external_rate / _EXTERNAL_STEP,
    )
    pair_step = _PAIR_STEP if second_order else _EULER_PAIR_STEP
    per_diffusivity = max(
        external_k2 / _EXTERNAL_STEP,
        1 / (_CELL_STEP * min(grid.spacing) ** 2) if equation.local else 0.0,
        equation.kernel.wavenumber**2 / _KERNEL_STEP if equation.kernel else 0.0,
        equation.sole.pair_potential.wavenumber**2 / pair_step
        if equation.sole.pair_potential
        else 0.0,
    )
    return StepRule(given_dt or 0.0, fixed, per_diffusivity, 1 / pair_step, curvature)


def _external_scales(species: Species) -> tuple[float, float, float]:
    """U's rate, the k² of its features and its curvature. Particles feel what the grid misses."""
    if species.external_potential is None:
        return 0.0, 0.0, 0.0
    fine = species.refined()
    U = fine.external_on_grid()
    slope, curvature = timescales.derivatives(U, fine.grid)
    k = np.pi * slope.max() / np.ptp(U) if np.ptp(U) else 0.0
    return timescales.external_rate(fine), float(k**2), float(curvature.max())


@inner
def update_limits(state: Array, rule: StepRule, D: Array, top: float) -> None:
    """Set the clock's limits from the particles' D, its `top`, and the clock's pair rate."""
    pair_rate = state[clock.STIFFNESS]
    rate = max(rule.fixed, rule.per_pair_rate * pair_rate)
    if rule.per_diffusivity:
        rate = max(rate, rule.per_diffusivity * max(D.mean(), top / _FASTEST_ALLOWANCE))
    clock.set_limit(state, rule.given_dt, 1 / rate, 2 / (pair_rate + rule.curvature))
