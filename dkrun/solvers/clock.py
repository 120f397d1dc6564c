"""A solver's time, step count and step size, in one array that kernels update and states carry."""

import numpy as np

from dkrun.numerics.buffers import Array
from dkrun.numerics.compiled import float64_bits, float64_from_bits, inline, kernel

TIME = 0
STEP = 1
#: The longest step wanted now: the given dt, or the automatic one.
LIMIT = 2
#: The longest step that is stable now.
STABLE = 3
#: About the logarithm of how much an unstable given dt has amplified errors.
EXCESS = 4
#: What a solver last measured about the state's stiffness, at every few steps.
STIFFNESS = 5
FAULT = 6
#: The factor on dt: auto.
SCALE = 7
#: When the last output time was reached, and the factor on a step that output times set.
LEG = 8
SHORTENING = 9
#: The length of the last step.
LAST = 10
SLOTS = 11

NOT_FINITE, NEGATIVE_DIFFUSIVITY, UNSTABLE, STALLED = 1, 2, 3, 4
#: Noise lifts the stability bound over a given dt for moments; only a lasting excess is a fault.
_MOST_EXCESS = 10.0


@kernel
def set_limit(clock: Array, given: float, automatic: float, stable: float) -> None:
    """Record the step to take next; `given` is 0 for dt: auto."""
    clock[STABLE] = stable
    clock[LIMIT] = given if given > 0 else clock[SCALE] * automatic


@inline
def _even_step(span: float, limit: float) -> float:
    return float(span / max(np.ceil(span / limit * (1 - 1e-9)), 1.0))


@kernel
def next_step(clock: Array, until: float) -> float:
    """The step that reaches `until` in equal steps no longer than the limit."""
    limit, factor = clock[LIMIT], clock[SHORTENING]
    if factor < 1:
        limit = factor * _even_step(until - clock[LEG], limit / factor)
    dt = _even_step(until - clock[TIME], limit)
    if not dt > 0:
        clock[FAULT] = STALLED
    return float(dt)


@kernel
def tick(clock: Array, until: float, dt: float) -> None:
    """Count a step that has been taken."""
    later = until if dt == until - clock[TIME] else clock[TIME] + dt
    if dt > clock[STABLE] or clock[EXCESS] > 0:
        clock[EXCESS] = max(clock[EXCESS] + np.log(dt / clock[STABLE]), 0.0)
    if clock[EXCESS] > _MOST_EXCESS:
        clock[FAULT] = UNSTABLE
    elif not later > clock[TIME]:
        clock[FAULT] = STALLED
    else:
        clock[TIME] = later
        clock[STEP] += 1
        clock[LAST] = dt
        clock[LEG] = until if later == until else clock[LEG]


@kernel
def check_diffusivity(clock: Array, D: Array) -> float:
    """The largest D; a value that is negative or not finite is recorded as the fault."""
    # As unsigned integers, numbers keep their order, and above them come ∞, NaN and negatives.
    bits = np.uint64(0)
    for i in range(D.size):
        bits = max(bits, np.uint64(float64_bits(D[i] + 0.0)))
    top: float = float64_from_bits(np.int64(bits))
    if not 0 <= top < np.inf:
        clock[FAULT] = NEGATIVE_DIFFUSIVITY if top < 0 else NOT_FINITE
    return top
