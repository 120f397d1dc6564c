"""Checks that the terms describe a problem that can be solved."""

from collections.abc import Iterator, Sequence

import numpy as np

from dkrun.checks.particle_grid import GridUse
from dkrun.checks.rates import check_rates, check_sampling
from dkrun.checks.zeros import check_zeros
from dkrun.config.terms import is_local
from dkrun.errors import InputError
from dkrun.formula.term import Term
from dkrun.models.cell_values import cell_means, misplaced
from dkrun.models.equation import Equation
from dkrun.models.species import Sensed, Species
from dkrun.numerics.buffers import Array
from dkrun.numerics.grid import AXES
from dkrun.numerics.jumps import Fault, find_fault
from dkrun.solvers.sensing.grid import GridSensor
from dkrun.solvers.sensing.stiffness import diffusion_matrices, extreme_eigenvalues, with_feedback
from dkrun.solvers.stepping.trial_jumps import FINEST_CELL

#: Terms that change are looked at after these shares of the run, which no period is likely to fit.
_MOMENTS = (0, 0.137, 0.618, 0.941)
#: The share of the mass that a term's values at the cell centres may misplace.
_MOST_MISPLACED = 0.01


def check_terms(
    equation: Equation,
    densities: Sequence[Array],
    end: float,
    *,
    pointwise_forces: bool,
    uses: Sequence[GridUse] | None = None,
) -> list[str]:
    """Warnings about the terms where the species have these densities;
    an InputError where they make no sense.

    A method with `pointwise_forces` takes gradients at points, and so would not feel a jump.
    `uses` says where particles feel the grid, and is None for a field.
    """
    sensed = _variables(equation, densities)
    warnings: list[str] = []
    for species in equation.species:
        for then in _moments(species, end, changing="t" in species.variables):
            _check_values(equation, then, sensed, pointwise_forces)
            warnings += _unresolved(then, uses)
            warnings += check_zeros(equation, then) if uses is not None else []
        warnings += _drift_at_seams(species, end)
        warnings += _jump_in_diffusivity(species) if uses is not None else []
    warnings += _backward_diffusion(equation, densities, sensed)
    start = equation.species[0].time
    times = [start + share * (end - start) for share in _MOMENTS]
    for reaction in equation.reactions:
        if reaction.rate.variables.isdisjoint(equation.densities):
            for now in times if "t" in reaction.rate.variables else times[:1]:
                require_non_negative(reaction.rate, equation.grid.coordinates() | {"t": now})
        if uses is None or not reaction.reactants:
            warnings += check_sampling(equation, reaction, times)
    if uses is None:
        warnings += check_rates(equation, times)
    return warnings


def _moments(species: Species, end: float, *, changing: bool) -> Iterator[Species]:
    """The species at the start, and if what is looked at changes, at the other `_MOMENTS` too."""
    for share in _MOMENTS if changing else _MOMENTS[:1]:
        yield species.at(species.time + share * (end - species.time))


def _variables(equation: Equation, densities: Sequence[Array]) -> Sensed:
    if not equation.densities_used:
        return {}
    sensor = GridSensor(equation)
    sensor.species[:] = [each.ravel() for each in densities]
    sensor.update()
    return sensor.variables()


def _backward_diffusion(
    equation: Equation, densities: Sequence[Array], sensed: Sensed
) -> Iterator[str]:
    """The finest waves grow where the matrix ∂(D_s·ρ_s)/∂ρ_r has an eigenvalue below 0."""
    terms = [s.diffusivity for s in equation.species if any(map(is_local, s.diffusivity.variables))]
    if not terms:
        return
    values = extreme_eigenvalues(
        with_feedback(equation, diffusion_matrices(equation, densities, sensed))
    )
    if np.any(values.real.min(axis=1) < -1e-6 * np.abs(values).max(axis=1)):
        named = {term.text: str(term) for term in reversed(terms)}
        demix = ", or the species demix" if len(named) > 1 else ""
        yield (
            f"with {' and '.join(reversed(named.values()))}, D·rho falls as rho rises{demix}. "
            "That is backward diffusion, whose result is set by the grid; make D depend on rho_G "
            "with a kernel instead"
        )


def _check_values(equation: Equation, species: Species, sensed: Sensed, pointwise: bool) -> None:
    grid, D, now = species.grid, species.diffusivity, {"t": species.time}
    state = {name: np.maximum(value, 0) for name, value in sensed.items()}
    require_non_negative(D, grid.coordinates() | state | now)
    if equation.linear:
        ends = (np.linspace(edges[0], edges[-1], 3) for edges in grid.edges())
        require_non_negative(D, dict(zip(AXES, np.ix_(*ends), strict=False)) | now)
    if species.speed and not np.isfinite(species.on_grid(species.speed, sensed)).all():
        raise InputError(f"{species.speed} is singular or undefined in the box")
    for b in species.drift.values():
        _jump(species, b)
    if species.convention and pointwise and (place := _jump(species, D) or _seam(species, D)):
        raise InputError(
            f"{D} jumps at {place}, where the drift of its convention is singular. Smooth the "
            "step, for instance with tanh; only finite volumes and the lattice take it as it is"
        )
    if U := species.external_potential:
        if (fault := _jump(species, U)) and pointwise:
            raise InputError(
                f"{U} jumps at {fault}, where its force is singular. Smooth the step, for "
                "instance with tanh; only finite volumes and the lattice take it as it is"
            )
        if name := _seam(species, U):
            raise InputError(
                f"{U} is not periodic in {name[-1]}: it jumps at the edge of the box. Set "
                "grid.boundary: reflecting, make it periodic, or give a steady force as model.drift"
            )


def _unresolved(species: Species, uses: Sequence[GridUse] | None) -> Iterator[str]:
    """Compare exp(−U/D) and 1/D at the cell centres with their averages over the cells."""
    if species.variables.isdisjoint(AXES):
        return
    grid, fine = species.grid, species.refined()
    D, U = fine.on_grid(fine.diffusivity), fine.on_grid(fine.external_potential)
    if not (D.mean() > 0 and np.all(np.isfinite(D + U))):
        return
    for term, weight in (
        (species.external_potential, np.exp((U.min() - U) / D.mean())),
        (species.diffusivity, 1 / np.maximum(D, 1e-3 * D.mean())),
        *((b, np.abs(fine.on_grid(b))) for b in (*species.drift.values(), species.speed) if b),
    ):
        parts = len(weight) // grid.shape[0]
        centres = weight[(slice(parts // 2, None, parts),) * grid.dimension]
        means = cell_means(weight, grid)
        masks = [None] if uses is None else [use.cells for use in uses if term in use.terms]
        regions = (... if mask is None else mask for mask in masks)
        share = max((misplaced(centres[cells], means[cells]) for cells in regions), default=0)
        if share > _MOST_MISPLACED:
            yield (
                f"the grid does not resolve {term}: its values at the cell centres misplace "
                f"{share:.0%} of the mass. Raise grid.shape"
            )


def _drift_at_seams(species: Species, end: float) -> Iterator[str]:
    """A drift that is not periodic can be run, but is seldom the flow that was meant."""
    for b in species.drift.values():
        if b.variables.isdisjoint(AXES):
            continue
        moments = _moments(species, end, changing="t" in b.variables)
        if place := next(filter(None, (_seam(then, b) for then in moments)), ""):
            yield (
                f"{b} jumps at {place}, so particles that cross that edge meet another flow. If "
                "that is not meant, make it periodic, or put walls on that axis with grid.boundary"
            )


def _jump_in_diffusivity(species: Species) -> Iterator[str]:
    """Steps short enough for the cells beside a jump would go as h², so they stop at some h."""
    D, finest = species.diffusivity, round(1 / FINEST_CELL)
    if max(species.grid.shape) <= finest or not (D.variables and D.variables <= {*AXES, "t"}):
        return
    if place := _jump(species, D) or _seam(species, D):
        yield (
            f"{D} jumps at {place}. The particles' density is accurate there only over 1/{finest} "
            "of the box, and not in single cells. Smooth the step, for instance with tanh, or use "
            "the lattice"
        )


def require_non_negative(term: Term, at: Sensed) -> None:
    values = term(**at)
    rounding = 1e-14 * np.abs(values[np.isfinite(values)]).max(initial=0)
    bad = ~(np.isfinite(values) & (values >= -rounding))
    if bad.any():
        index = np.unravel_index(np.argmax(bad), bad.shape)
        place = ", ".join(
            f"{name} = {np.broadcast_to(at[name], bad.shape)[index]:.4g}"
            for name in sorted(term.variables)
        )
        fault = "negative" if values[index] < 0 else "singular or undefined"
        raise InputError(
            f"{term} is {fault}{' at ' if place else ''}{place} (it gives {values[index]:.4g}); "
            "it must be finite and not negative in the whole box"
        )


def _jump(species: Species, term: Term) -> Fault | None:
    """Where a term jumps, anywhere in the box; an InputError if it has a pole."""
    if not np.all(np.isfinite(species.on_grid(term))):
        raise InputError(f"{term} is singular or undefined in the box; give it a finite core")
    fault = find_fault(term.of_position(t=species.time), species.grid.refined().edges())
    if fault and fault.is_pole:
        raise InputError(f"{term} is singular or undefined at {fault}; give it a finite core")
    return fault


def _seam(species: Species, term: Term) -> str:
    """The periodic edge at which a term does not meet itself, if there is one."""
    values = term.of_position(t=species.time)(*np.ix_(*species.grid.refined().edges()))
    for axis in species.grid.periodic_axes:
        gap = np.abs(values.take(0, axis) - values.take(-1, axis)).max()
        if gap > 1e-3 * np.ptp(values) + 1e-12 * np.abs(values).max():
            return f"the periodic edge in {AXES[axis]}"
    return ""
