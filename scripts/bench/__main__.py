"""Print the rows of docs/performance.md and their targets: python -m scripts.bench [SECTION]."""

import contextlib
import logging
import os
import subprocess
import sys
from collections.abc import Iterator

from scripts.bench import (
    currents,
    fields,
    paper,
    particles,
    patterns,
    populations,
    running,
    scaling,
    steps,
)
from scripts.bench.measure import Row, one_core


def avx2() -> Iterator[Row]:
    """The first rows again, in a process whose Numba may not use AVX-512."""
    from llvmlite.binding import get_host_cpu_features

    features = get_host_cpu_features()
    if not features.get("avx2"):
        yield Row("held to AVX2", "skipped: this processor has no AVX2", "", "", None)
        return
    limited = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx2,+fma"}
    command = [sys.executable, "-m", "scripts.bench", "one_dimension"]
    done = subprocess.run(
        command, env=os.environ | limited, capture_output=True, text=True, check=True
    )
    for line in done.stdout.splitlines()[2:]:
        work, measured, ratio, target, met, note = (cell.strip() for cell in line.split("|")[1:-1])
        yield Row(
            f"{work}, held to AVX2", measured, ratio, target, met == "yes" if met else None, note
        )


ON_ONE_CORE = [
    fields.one_dimension,
    fields.fft_floor,
    fields.whole_points,
    particles.soft_core,
    particles.neighbour_counts,
    populations.whole_particles,
    populations.reactions_and_swimmers,
    populations.species,
    populations.tenfold,
    currents.one_current,
    patterns.reaction_diffusion,
    steps.automatic_steps,
    avx2,
    scaling.size,
    scaling.custom_models,
    running.output,
    running.tiny_work,
]
ON_ALL_CORES = [
    scaling.threads,
    running.start_up,
    running.estimates,
    running.workers,
    running.memory,
    paper.paper,
]


def main(wanted: list[str]) -> None:
    sections = {section.__name__: section for section in ON_ONE_CORE + ON_ALL_CORES}
    if unknown := set(wanted) - set(sections):
        sys.exit(f"unknown section {unknown.pop()!r}; choose from {', '.join(sections)}")
    logging.getLogger("dkrun").setLevel(logging.ERROR)
    print("| work | measured | ratio | target | met | check |\n|---|---|---|---|---|---|")
    for section in map(sections.__getitem__, wanted or sections):
        with one_core() if section in ON_ONE_CORE else contextlib.nullcontext():
            for row in section():
                met = "" if row.met is None else "yes" if row.met else "**no**"
                print("|", " | ".join([*row[:4], met, row.check]), "|", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
