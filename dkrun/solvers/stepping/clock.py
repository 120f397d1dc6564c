"""A solver's time, step count and step size, in one array that kernels can update.

A step has three parts: `limit_step` takes the least of the processes' bounds, `next_step` shortens
that so as to hit the next output time, and `tick` counts the step once it has been taken.
"""

import numpy as np

from dkrun.numerics.buffers import Array
from dkrun.numerics.compiled import float64_bits, float64_from_bits, inline, kernel
from dkrun.solvers.stepping.bounds import GIVEN, NAMES, OUTPUT_TIMES, STABILITY, Bounds

TIME = 0
STEP = 1
#: The longest step allowed now: the given dt, or the automatic one.
LIMIT = 2
#: The longest step that is stable now.
STABLE = 3
#: About the logarithm of the factor by which an unstable given dt has amplified errors.
EXCESS = 4
#: 0, or why the run cannot go on.
FAULT = 5
#: The last output time that was reached.
LAST_OUTPUT = 6
#: The length of the last step.
LAST_DT = 7
#: What set LIMIT, as an index into `bounds.NAMES`.
BOUND = 8
#: The time at which the realization began.
START = 9
#: The slots before this one belong to a solver's stored state.
STORED = 10
#: `time.dt`, which is 0 for auto, and the factor `time.dt_scale` on automatic steps.
GIVEN_DT, SCALE = 10, 11
#: The fewest automatic steps from the start to any output time, and between two output times.
FEWEST_FROM_START, FEWEST_BETWEEN = 12, 13
#: 1 if unstable steps had let errors grow at an output time. From here on, slots count anew from
#: each start or restore.
SPOILED = 14
#: From here on, the number of steps that each bound has set.
TALLY = 15

NOT_FINITE, NEGATIVE_DIFFUSIVITY, UNSTABLE, STALLED, TOO_MANY_EVENTS = range(1, 6)
#: Noise lowers the stability limit below a given dt for moments; only a lasting excess is a fault.
_MOST_EXCESS = 10.0
#: More than this at an output time is warned of.
_HARMLESS_EXCESS = 1.0
#: What is held for a step lags by half of it, so over n steps it is off by a share of 1/2n.
FEWEST_STEPS = 50


def new_clock(given_dt: float | None, dt_scale: float) -> Array:
    clock = np.zeros(TALLY + len(NAMES))
    clock[GIVEN_DT], clock[SCALE] = (given_dt, 1.0) if given_dt else (0.0, dt_scale)
    clock[FEWEST_BETWEEN] = 1
    return clock


def require_steps(clock: Array, *, lags: bool, holds_noise: bool, recorded: float) -> None:
    """Set the fewest steps of dt: auto. `recorded` is that of the `Settings`.

    With held noise, a change lacks the variance of half a step, and from the start of 3/4 of one.
    """
    if not clock[GIVEN_DT]:
        clock[FEWEST_FROM_START] = FEWEST_STEPS * (1.5 if holds_noise else lags)
        clock[FEWEST_BETWEEN] = max(FEWEST_STEPS * recorded * holds_noise, 1)


@kernel
def limit_step(clock: Array, processes: tuple[Bounds, ...]) -> None:
    """Record the least of the processes' bounds, which one that is, and the stability limit."""
    stable, least, which, shortens = np.inf, np.inf, OUTPUT_TIMES, False
    for bounds in processes:
        stable = min(stable, bounds.unstable_from)
        shortens |= bounds.shortened_up_to > 0
        for index in range(STABILITY, len(bounds)):
            if bounds[index] < least:
                least, which = bounds[index], index
            elif np.isnan(bounds[index]) and not clock[FAULT]:
                clock[FAULT] = NOT_FINITE
    clock[STABLE] = stable
    if clock[GIVEN_DT] and not (shortens and clock[GIVEN_DT] > stable):
        clock[LIMIT], clock[BOUND] = clock[GIVEN_DT], GIVEN
    else:
        clock[LIMIT], clock[BOUND] = clock[SCALE] * least, which


@inline
def _even_step(span: float, limit: float) -> float:
    """The longest step up to `limit` that divides `span`."""
    return float(span / max(np.ceil(span / limit * (1 - 1e-9)), 1.0))


@kernel
def allowed_by_outputs(clock: Array, until: float) -> float:
    """The longest step that the output times allow. `time.dt_scale` below 1 shortens it too."""
    step = (until - clock[LAST_OUTPUT]) / clock[FEWEST_BETWEEN]
    if clock[FEWEST_FROM_START]:
        step = min(step, (until - clock[START]) / clock[FEWEST_FROM_START])
    return float(min(step * clock[SCALE], until - clock[LAST_OUTPUT]))


@kernel
def next_step(clock: Array, until: float) -> float:
    """The step that reaches the output time `until` in equal steps no longer than the limit."""
    limit, scale = min(clock[LIMIT], allowed_by_outputs(clock, until)), clock[SCALE]
    if scale < 1:  # Halving `time.dt_scale` halves the step that is taken, and not just its limit.
        limit = scale * _even_step(until - clock[LAST_OUTPUT], limit / scale)
    dt = _even_step(until - clock[TIME], limit)
    if not dt > 0:
        clock[FAULT] = STALLED
    return float(dt)


@kernel
def bound_in_force(clock: Array, until: float) -> int:
    """What sets the steps towards `until`, as an index into `bounds.NAMES`."""
    allowed = allowed_by_outputs(clock, until)
    return OUTPUT_TIMES if allowed < clock[LIMIT] * (1 - 1e-9) else int(clock[BOUND])


@kernel
def tick(clock: Array, until: float, dt: float) -> None:
    """Count a step that has been taken towards the output time `until`."""
    later = until if dt == until - clock[TIME] else clock[TIME] + dt
    if dt > clock[STABLE] or clock[EXCESS] > 0:
        clock[EXCESS] = max(clock[EXCESS] + np.log(dt / clock[STABLE]), 0.0)
    if clock[EXCESS] > _MOST_EXCESS:
        clock[FAULT] = UNSTABLE
    elif not later > clock[TIME]:
        clock[FAULT] = STALLED
    else:
        clock[TALLY + bound_in_force(clock, until)] += 1
        clock[TIME] = later
        clock[STEP] += 1
        clock[LAST_DT] = dt
        if later == until:
            clock[LAST_OUTPUT] = until
            if clock[EXCESS] > _HARMLESS_EXCESS:
                clock[SPOILED] = 1


@inline
def is_running(clock: Array, until: float, last: int) -> bool:
    """Whether a time loop goes on: it has no fault, and is before `until` and step `last`."""
    return bool(clock[TIME] < until and clock[STEP] < last and not clock[FAULT])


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
