"""Summing up a complete job: its measures, and what casts doubt on them."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from dkrun.models.equation import Equation, build_equation
from dkrun.models.grid import Array, Grid
from dkrun.observables.front import at_wall, effective_diffusivity, front_position, reaches_wall
from dkrun.observables.steady import steady_peak
from dkrun.runner.datasets import shell_wavenumbers
from dkrun.runner.ensemble import Ensemble

#: Negative mass above these shares of the total is worth a warning.
NOISY_NEGATIVE_MASS = 0.02
DETERMINISTIC_NEGATIVE_MASS = 0.01
#: These starts fill the box; an edge can be empty by chance, but no front sets out.
_FILLING = ("uniform", "steady", "hexagonal")


def conclude(ensemble: Ensemble) -> None:
    """Record the measures and the warnings."""
    equation = build_equation(ensemble.job.config)
    measures = _peak(ensemble, equation.grid) | _spreading(ensemble, equation)
    ensemble.progress.measures = {name: v for name, v in measures.items() if v is not None}
    ensemble.progress.warnings = [*_wall(ensemble, equation.grid), *_negative_mass(ensemble)]
    ensemble.save()


def _peak(ensemble: Ensemble, grid: Grid) -> dict[str, Any]:
    if not grid.periodic:
        return {}
    window = ensemble.timeline.window
    blocks = [
        m["structure"][max(window - start, 0) :].copy() for start, m in ensemble.sample_means()
    ]
    noisy = ensemble.job.framework != "deterministic"
    peak = steady_peak(shell_wavenumbers(grid), np.concatenate(blocks), ensemble.window()[1], noisy)
    return {
        "structure_peak": peak.value,
        "structure_peak_error": peak.error,
        "peak_k": peak.k,
        "drifting": int(peak.drifting),
    }


def _spreading(ensemble: Ensemble, equation: Equation) -> dict[str, Any]:
    job, last = ensemble.job, ensemble.progress.snapshots - 1
    measures = {}
    if equation.grid.dimension == 1:
        threshold = job.config.output.front_threshold
        for _, means in ensemble.sample_means():
            front = front_position(means["profile"][-1], equation.grid, threshold)
        if not (job.config.initial.kind in _FILLING and at_wall(float(front), equation.grid)):
            measures["front_position"] = float(front)
    if equation.local and job.framework == "deterministic":
        measures["effective_diffusivity"] = 1.0
    elif equation.local and job.realizations > 1:
        final = ensemble.snapshot(last)
        measures["effective_diffusivity"] = effective_diffusivity(final["mean"], final["variance"])
    return measures


def _mean_density(ensemble: Ensemble, index: int) -> Array:
    record = ensemble.snapshot(index)
    return record.get("mean", record["density"])


def _wall(ensemble: Ensemble, grid: Grid) -> Iterator[str]:
    config = ensemble.job.config
    if config.initial.kind in _FILLING:
        return
    first = _mean_density(ensemble, 0)
    for index, time in enumerate(ensemble.timeline.snapshots):
        if reaches_wall(first, _mean_density(ensemble, index), config.output.front_threshold):
            event = "wrapped around the box" if grid.periodic else "reached the wall"
            yield (
                f"the front has {event} by t = {time:.4g}, and no longer spreads freely. "
                "Enlarge grid.length (and grid.shape with it), or end earlier"
            )
            return


def _negative_mass(ensemble: Ensemble) -> Iterator[str]:
    worst = max(float(means["negative_mass"].max()) for _, means in ensemble.sample_means())
    if ensemble.job.framework == "deterministic":
        if worst > DETERMINISTIC_NEGATIVE_MASS:
            yield (
                f"the negative mass reaches {worst:.2g}, so the grid does not resolve the "
                "density. Use a finer grid.shape, or `scheme: finite_volume`, which does not ring"
            )
    elif worst > NOISY_NEGATIVE_MASS:
        yield (
            f"the negative mass reaches {worst:.2g}: there are too few particles per cell for "
            "Gaussian noise. Use `scheme: lattice`, which is never negative, or a larger N"
        )
