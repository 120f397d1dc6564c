"""The cores, memory and disk that a run needs and may have, worked out before any allocation."""

import math
import os
import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from dkrun.config import Config, Framework
from dkrun.config.timeline import build_timeline
from dkrun.errors import InputError
from dkrun.models.amounts import expected_particles
from dkrun.models.building import build_equation
from dkrun.models.equation import Equation
from dkrun.numerics.machine import address_space, available_memory
from dkrun.observables.base import Observable
from dkrun.runner.planning.plan import Job, Plan

#: Python with NumPy, Numba and the kernels loaded.
PROCESS_BYTES = 200 << 20
#: The address space that they reserve, and that BLAS and the allocator do for each core.
_LIBRARIES, _PER_CORE = 900 << 20, 150 << 20
#: HDF5's own bookkeeping for one series.
GROUP_BYTES = 16 << 10
#: A state is in a task, in its outcome, in their pickles and in the store's encoding.
STATE_COPIES = 3


class Needs(NamedTuple):
    """Bytes of memory for the coordinator and for each worker, and of the result file."""

    coordinator: int
    worker: int
    file: int
    #: What makes the particles many more than N, for a refusal to name.
    crowding: str = ""

    def memory(self, workers: int) -> int:
        """A single worker is the coordinator's own process."""
        if workers == 1:
            return self.coordinator + self.worker - PROCESS_BYTES
        return self.coordinator + workers * self.worker

    @property
    def disk(self) -> int:
        """At the peak there are the checkpoint, the result file and its next version."""
        return 3 * self.file


def refuse_oversized(config: Config) -> None:
    """Refuse a run whose states alone exceed the memory, without waiting to load the solvers."""
    _check_address_space(0)
    swept = config.sweep.values() if config.sweep else {}
    if "grid.shape" in swept:
        shape = [max(swept["grid.shape"])] * len(config.grid.shape)
        config = config.model_copy(update={"grid": config.grid.model_copy(update={"shape": shape})})
    # The number of particles is known here only if the start has unit mass.
    unit_mass = config.initial.amounts == "scaled" and not config.initial.path
    N = int(max(swept.get("N", [config.N or 0]))) * unit_mass
    state = max(_state_bytes(config, each, N * (each == "particles")) for each in config.framework)
    _check_memory(STATE_COPIES * state * 3 // 2, "more than")


def needs_of(plan: Plan) -> Needs:
    from dkrun.solvers.choice import solver_bytes

    copies, solver, restarts, series, crowding = 0, 0, 0, {}, ""
    for job in plan.jobs.values():
        equation = build_equation(job.config)
        observables = job.observables(equation)
        state, series[job] = state_bytes(job, observables), _series_bytes(job, observables)
        copies, restarts = max(copies, STATE_COPIES * state), restarts + job.realizations * state
        solver = max(solver, solver_bytes(job.config, job.framework, equation))
        if (count := _particles(job.config, job.framework, equation)) > 2 * (job.config.N or 0):
            fed = count > 2 * (job.config.N or 0) * equation.mass
            cause = "the reservoir in grid.boundary lets in" if fed else "the start holds"
            crowding = f"{cause} about {count:.2g} particles, as densities are in units of N, so "
    file = restarts + sum(series[entry.job] for entry in plan.entries)
    return Needs(PROCESS_BYTES + copies, PROCESS_BYTES + solver + copies // 2, file, crowding)


def state_bytes(job: Job, observables: Sequence[Observable]) -> int:
    """About the size of a saved realization: its state, its final state and window sums."""
    running = sum(observable.state_size() for observable in observables)
    particles = _particles(job.config, job.framework, observables[0].subject.equation)
    return _state_bytes(job.config, job.framework, particles) + 8 * running


def affordable_workers(needs: Needs, wanted: int) -> int:
    """As many of the wanted workers as fit in memory; InputError if not even one does."""
    _check_memory(needs.memory(1), "about", needs.crowding)
    _check_address_space(needs.memory(1) - PROCESS_BYTES, needs.crowding)
    return max(1, min(wanted, (available_memory() - needs.coordinator) // needs.worker))


def check_disk(needs: Needs, directory: Path, reusable: int = 0) -> None:
    """Refuse a run that cannot fit. `reusable` is what its files hold already."""
    free = shutil.disk_usage(directory).free
    if needs.disk - reusable > free:
        raise InputError(
            f"this run needs about {format_bytes(needs.disk)} of disk, for a result file of "
            f"{format_bytes(needs.file)} and its checkpoint, but {directory} has "
            f"{format_bytes(free)} free; make room, write elsewhere with -o, or lower "
            "output.snapshots or realizations"
        )


def format_bytes(size: float) -> str:
    units = ("bytes", "kB", "MB", "GB", "TB", "PB", "EB")
    power = min(int(math.log10(max(size * 1.0005, 1)) // 3), len(units) - 1)
    return f"{size / 1000**power:.3g} {units[power]}"


def _check_address_space(arrays: int, crowding: str = "") -> None:
    """`ulimit -v` holds for each process, and counts what libraries reserve but never use."""
    needed = arrays + _LIBRARIES + _PER_CORE * min(os.cpu_count() or 1, 64)
    if needed > (limit := address_space()):
        raise InputError(
            f"{crowding}each process needs about {format_bytes(needed)} of address space, most of "
            f"it only reserved, but `ulimit -v` allows {format_bytes(limit)}; raise that limit"
        )


def _check_memory(needed: int, how: str, crowding: str = "") -> None:
    if needed > (limit := available_memory()):
        raise InputError(
            f"{crowding}this run needs {how} {format_bytes(needed)} of memory, but "
            f"{format_bytes(limit)} is available; use a smaller grid.shape, or for particles a "
            "smaller N"
        )


def _state_bytes(config: Config, framework: Framework, particles: int) -> int:
    cells, coordinates = math.prod(config.grid.shape), particles * len(config.grid.shape)
    return 8 * (5 * cells * components(config, framework) + 3 * coordinates) + 1024


def components(config: Config, framework: Framework) -> int:
    """At most how many fields a state has: one for each species and heading."""
    model = config.model.written_out(len(config.grid.shape), 1.0)
    headings = 1 if framework == "particles" else config.grid.heading_count
    return sum(headings if model.terms_of(name).speed else 1 for name in model.shares())


def _particles(config: Config, framework: Framework, equation: Equation) -> int:
    return expected_particles(config, equation) if framework == "particles" else 0


def _series_bytes(job: Job, observables: Sequence[Observable]) -> int:
    timeline = build_timeline(job.config)
    equation = observables[0].subject.equation
    cells = equation.grid.size
    coordinates = _particles(job.config, job.framework, equation) * equation.grid.dimension
    species = components(job.config, "particles")
    fields = (2 if job.realizations > 1 else 0) + species + (species > 1)
    snapshots = len(timeline.snapshots) * (fields * cells + coordinates)
    measured = sum(observable.size() for observable in observables)
    return GROUP_BYTES + 8 * (snapshots + measured + 4 * len(timeline.samples))
