"""Checks that D and U describe a problem that can be solved."""

from collections.abc import Iterator

import numpy as np

from dkrun.errors import InputError
from dkrun.formula.term import Term
from dkrun.models.equation import Equation
from dkrun.numerics.buffers import Array
from dkrun.numerics.grid import AXES, Grid
from dkrun.numerics.jumps import find_fault


def check_terms(equation: Equation, density: Array, *, pointwise_forces: bool) -> list[str]:
    """Warnings about the terms in this state; an InputError where they make no sense.

    A method with `pointwise_forces` takes ∇U at points, and so would not feel a jump in U.
    """
    grid, D = equation.grid, equation.sole.diffusivity
    mean = 1 / grid.volume
    corners = {
        name: np.linspace(0, side, 3).reshape([-1] + [1] * (grid.dimension - 1 - axis))
        for axis, (name, side) in enumerate(zip(AXES, grid.length, strict=False))
    }
    state = {"rho": np.maximum(density, 0), "rho_G": np.maximum(equation.smoothed(density), 0)}
    _require_non_negative(D, grid.coordinates() | state)
    if equation.linear:
        _require_non_negative(D, corners | {"rho": np.array(mean), "rho_G": np.array(mean)})
    if equation.sole.external_potential:
        _check_potential(equation.sole.external_potential, grid, pointwise_forces)
    value, local, _ = equation.sole.response(state["rho"], state["rho_G"])
    warnings = list(_unresolved(equation))
    if np.any(value + local < -1e-6 * value):
        warnings.append(
            f"with {D}, D·rho falls as rho rises. That is backward diffusion, whose result is set "
            "by the grid; make D depend on rho_G with a kernel instead"
        )
    return warnings


def _unresolved(equation: Equation) -> Iterator[str]:
    """Compare exp(−U/D) and 1/D at the cell centres with their averages over the cells."""
    grid, mean = equation.grid, 1 / equation.grid.volume
    if equation.homogeneous:
        return
    fine = equation.sole.refined()
    parts = fine.grid.shape[0] // grid.shape[0]
    D, U = fine.diffusivity_on_grid(mean, mean), fine.external_on_grid()
    if not (D.mean() > 0 and np.all(np.isfinite(D + U))):
        return
    for term, weight in (
        (equation.sole.external_potential, np.exp((U.min() - U) / D.mean())),
        (equation.sole.diffusivity, 1 / np.maximum(D, 1e-3 * D.mean())),
    ):
        cells = weight.reshape([size for n in grid.shape for size in (n, parts)])
        averages = cells.mean(axis=tuple(range(1, cells.ndim, 2)))
        centres = cells[(slice(None), parts // 2) * grid.dimension] + 1e-300
        misplaced = np.abs(centres / centres.sum() - averages / averages.sum()).sum() / 2
        if misplaced > 0.01:
            yield (
                f"the grid does not resolve {term}: its values at the cell centres misplace "
                f"{misplaced:.0%} of the mass. Raise grid.shape"
            )


def _require_non_negative(term: Term, at: dict[str, Array]) -> None:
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


def _check_potential(U: Term, grid: Grid, pointwise_forces: bool) -> None:
    names, points, at = AXES[: grid.dimension], grid.refined().edges(), U.of_position()
    if not np.all(np.isfinite(U(**grid.coordinates()))):
        raise InputError(f"{U} is singular or undefined in the box; give it a finite core")
    fault = find_fault(at, points)
    if fault and (fault.is_pole or pointwise_forces):
        raise InputError(
            f"{U} is singular or undefined at {fault}; give it a finite core"
            if fault.is_pole
            else f"{U} jumps at {fault}, where its force is singular. Smooth the step, for "
            "instance with tanh; only finite volumes and the lattice take it as it is"
        )
    values = at(*np.ix_(*points))
    for axis, name in enumerate(names) if grid.periodic else ():
        gap = np.abs(values.take(0, axis) - values.take(-1, axis)).max()
        if gap > 1e-3 * np.ptp(values) + 1e-12 * np.abs(values).max():
            raise InputError(
                f"{U} is not periodic in {name}: it jumps at the edge of the box. "
                "Set grid.boundary: reflecting, or make it periodic"
            )
