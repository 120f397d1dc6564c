"""The particles of one species, and the kernels that move them.

Positions are measured from the box's low corner. Walls are mirrors, for headings too. An open one
also takes each particle that touched it during a step, with the probability of the Brownian bridge.
"""

from typing import Any, NamedTuple

import numpy as np

from dkrun.formula.program import Program, evaluate
from dkrun.numerics.buffers import BLOCK, Array
from dkrun.numerics.compiled import inline, inner, kernel
from dkrun.numerics.random import gaussians, philox, unit_interval
from dkrun.numerics.streams import ABSORPTION, DIFFUSION
from dkrun.solvers import clock
from dkrun.solvers.particles.step_size import StepRule, update_limits


class Box(NamedTuple):
    length: Array
    periodic: Array
    #: For each axis, whether its low and its high wall are open.
    is_open: Array
    #: The output grid, and the density of one particle in its cells.
    shape: Array
    particle: float


class Swarm(NamedTuple):
    """Arrays have one row an axis and one column a particle, with room for more."""

    clock: Array
    #: The species' first random stream.
    stream: int
    box: Box
    x: Array
    #: Marks those that are to be removed at the end of the step.
    gone: Array
    holds_noise: bool
    #: Half of the last step's random displacement.
    held: Array
    has_pair_force: bool
    pair_force: Array
    #: Whether they have a velocity of their own: −∇U + b + α∇D, and what propels them.
    is_pushed: bool
    push: Array
    #: A swimmer's unit vector; no rows for others.
    heading: Array
    #: Rows for the densities under the kernel and then in their cell, themselves included.
    densities: Array
    #: For each of the latter, its row of `counts`.
    counted: Array
    #: One value if it is the same for all.
    D: Array
    #: Whether to count in `images` how often each has gone round the box.
    tracked: bool
    images: Array
    cell: Array
    counts: Array
    #: Steps between looks at the state's stiffness.
    review: int
    noise: Array
    jumps: Array


#: D, then the push along three axes.
Programs = tuple[Program, Program, Program, Program]


@kernel
def count_in_cells(x: Array, box: Box, cell: Array, counts: Array) -> None:
    """Each particle's cell in the output grid, and the number in each cell."""
    cell[:], counts[:] = 0, 0
    for axis in range(len(x)):
        here, size, scale = x[axis], np.int32(box.shape[axis]), box.shape[axis] / box.length[axis]
        for i in range(cell.size):
            cell[i] = cell[i] * size + min(
                max(np.int32(here[i] * scale), np.int32(0)), np.int32(size - 1)
            )
    for i in range(cell.size):
        counts[cell[i]] += 1


@kernel
def sense(swarm: Swarm, programs: Programs, rule: StepRule, number: int) -> None:
    """Set what each particle feels apart from the nonlocal terms, and now and then the step."""
    x, cell, time, D = swarm.x, swarm.cell, swarm.clock[clock.TIME], swarm.D[:number]
    for row in range(len(swarm.counted)):
        rho, counts = swarm.densities[row - len(swarm.counted)], swarm.counts[swarm.counted[row]]
        for i in range(number):
            rho[i] = swarm.box.particle * counts[cell[i]]
    evaluate(programs[0], x, swarm.densities, 1.0, time, D)
    for axis in range(len(swarm.push)):
        evaluate(programs[1 + axis], x, swarm.densities, 1.0, time, swarm.push[axis][:number])
    top = clock.check_diffusivity(swarm.clock, D)
    if int(swarm.clock[clock.STEP]) % swarm.review == 0:
        update_limits(swarm.clock, rule, D, top)


@inline
def _push(jump: Array, dt: float, force: Array) -> None:
    for i in range(force.size):
        jump[i] += dt * force[i]


@inner
def _absorb(swarm: Swarm, key: int, axis: int, start: int, jump: Array, amplitude: Array) -> None:
    """A path from d₀ to d₁ before a wall touches it with probability exp(−d₀d₁/(D·dt))."""
    x, length, step = swarm.x[axis][start:], swarm.box.length[axis], int(swarm.clock[clock.STEP])
    low, high = swarm.box.is_open[axis]
    for i in range(jump.size):
        end, spread = x[i] + jump[i], amplitude[i] ** 2 / 2
        near = x[i] * end if low else np.inf
        far = (length - x[i]) * (length - end) if high else np.inf
        if min(near, far) > 30 * spread:
            continue
        stays = np.expm1(-near / spread) * np.expm1(-far / spread) if min(near, far) > 0 else 0.0
        if unit_interval(philox(key, step, swarm.stream + ABSORPTION + axis, start + i)[0]) > stays:
            swarm.gone[start + i] = True


@kernel
def move(swarm: Swarm, key: int, dt: float, part: int, lo: int, hi: int) -> None:
    xi, jump, amplitude = swarm.noise[part], swarm.jumps[part, 0], swarm.jumps[part, 1]
    box, step = swarm.box, int(swarm.clock[clock.STEP])
    for i in range(min(BLOCK, hi - lo)):
        amplitude[i] = np.sqrt(2 * dt * swarm.D[0])
    for start in range(lo, hi, BLOCK):
        n = min(BLOCK, hi - start)
        if swarm.D.size > 1:
            D = swarm.D[start:]
            for i in range(n):
                amplitude[i] = np.sqrt(np.float32(2 * dt * D[i]))
        for axis in range(len(swarm.x)):
            gaussians(xi, key, step, swarm.stream + DIFFUSION + axis, start, n)
            x, length, periodic = swarm.x[axis][start:], box.length[axis], box.periodic[axis]
            if swarm.holds_noise:
                held = swarm.held[axis][start:]
                for i in range(n):
                    half = np.float32(0.5 * amplitude[i] * xi[i])
                    jump[i], held[i] = half + held[i], half
            else:
                held = xi
                for i in range(n):
                    jump[i] = amplitude[i] * xi[i]
            if swarm.has_pair_force:
                _push(jump, dt, swarm.pair_force[axis][start : start + n])
            if swarm.is_pushed:
                _push(jump, dt, swarm.push[axis][start : start + n])
            if box.is_open[axis, 0] or box.is_open[axis, 1]:
                _absorb(swarm, key, axis, start, jump[:n], amplitude)
            period = length if periodic else 2 * length
            frequency = 1 / period
            if swarm.tracked and periodic:
                images = swarm.images[axis][start:]
                for i in range(n):
                    images[i] += np.floor((x[i] + jump[i]) * frequency)
            for i in range(n):
                moved = x[i] + jump[i]
                x[i] = max(moved - period * np.floor(moved * frequency), 0.0)
            if not periodic and len(swarm.heading):
                heading = swarm.heading[axis][start:]
                for i in range(n):
                    heading[i] = -heading[i] if x[i] > length else heading[i]
            if not periodic:
                for i in range(n):
                    mirrored = x[i] > length
                    x[i] = max(period - x[i], 0.0) if mirrored else x[i]
                    held[i] = -held[i] if mirrored else held[i]


@kernel
def remove_gone(x: Array, heading: Array, gone: Array, number: int) -> int:
    """Move the last particles into the gaps, and return how many are left."""
    eights, end = gone[: number // 8 * 8].view(np.uint64), number
    for group in range(number // 8, -1, -1):
        if group < eights.size and not eights[group]:
            continue
        for i in range(min(8 * group + 8, end) - 1, 8 * group - 1, -1):
            if gone[i]:
                gone[i], number = False, number - 1
                for axis in range(len(x)):
                    x[axis, i] = x[axis, number]
                for axis in range(len(heading)):
                    heading[axis, i] = heading[axis, number]
    return number


@kernel
def march(
    swarm: Swarm, programs: Programs, rule: StepRule, key: int, until: float, last: int
) -> None:
    """The time loop for one species whose arrays stay full."""
    state, number = swarm.clock, swarm.x.shape[1]
    whole: Any = np.intp(0)  # A literal 0 would compile a second copy of the kernel.
    while state[clock.TIME] < until and state[clock.STEP] < last and not state[clock.FAULT]:
        if len(swarm.counted):
            count_in_cells(swarm.x, swarm.box, swarm.cell, swarm.counts[0])
        sense(swarm, programs, rule, number)
        if state[clock.FAULT]:
            break
        dt = clock.next_step(state, until)
        move(swarm, key, dt, whole, whole, number)
        clock.tick(state, until, dt)
