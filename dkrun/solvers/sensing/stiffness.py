"""How much a dependence of D on the densities speeds up the decay of the finest waves.

They decay at k² times the eigenvalues of J_sr = ∂(D_s·ρ_s)/∂ρ_r. By Gershgorin's theorem, applied
to relative changes of the densities, none exceeds the largest of

    |D_s + ρ_s·∂D_s/∂ρ_s| + Σ_r |ρ_r·∂D_s/∂ρ_r|

over the species s. The sum leaves out r = s, and any r whose D does not depend on s, directly or by
way of other species, as nothing then feeds back. Derivatives come from raising one species by 1%.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from dkrun.formula.program import evaluate
from dkrun.models.equation import Equation
from dkrun.models.species import Sensed
from dkrun.numerics.buffers import Array
from dkrun.numerics.compiled import large_kernel
from dkrun.numerics.vectors import largest
from dkrun.solvers.sensing.cell_formula import CellFormula
from dkrun.solvers.sensing.table import SensedTable

_NUDGE = 0.01
#: The most cells in which the eigenvalues themselves are worked out.
_MOST_CELLS = 256
#: The most that K²/J̄² counts in `non_reciprocity`. Under a stronger drive the variance itself grows
#: as fast as its error, and at a jump in D the ratio would have no bound.
_STRONGEST_DRIVE = 2.0


class Nudges(NamedTuple):
    """What `stiffening` needs for one species' D."""

    #: The species to raise, beginning with its own. There are none if D senses no local density.
    raised: Array
    #: With the axes (raised species, sensed quantity): 1 where the quantity holds that species.
    parts: Array
    #: Room for the raised quantities, and in two last rows for the raised D and the sum.
    room: Array


def feedback(equation: Equation, key: str = "diffusivity") -> tuple[Array, Array]:
    """Two matrices over the species (s, r), for the term with this key.

    The first says whether the term of s depends on the local density of r. The second says whether
    r is another species whose own term also depends on s, directly or by way of others.
    """
    count = len(equation.species)
    senses, own = np.zeros((count, count), bool), np.eye(count, dtype=bool)
    for s, species in enumerate(equation.species):
        for name, quantity in equation.densities_used.items():
            if key in species.terms and name in species.terms[key].variables:
                senses[s, list(quantity.sources)] |= not quantity.smoothed
    return senses, senses & np.linalg.matrix_power(senses | own, count).T & ~own


def nudges_for(
    equation: Equation,
    index: int,
    table: SensedTable,
    allocate: Callable[[int], Array],
    key: str = "diffusivity",
) -> Nudges:
    """For one species' term with this key. `allocate` gives an array of so many rows of cells."""
    senses, mutual = feedback(equation, key)
    others = np.flatnonzero(mutual[index])
    raised = np.array([index, *others] if senses[index].any() else [], np.int64)
    parts = [[r in q.sources and not q.smoothed for q in table.quantities] for r in raised]
    room = allocate(len(table) + 2 if len(raised) else 0)
    return Nudges(raised, np.array(parts, float).reshape(len(raised), len(table)), room)


def diffusion_matrices(
    equation: Equation, densities: Sequence[Array] | Array, sensed: Sensed
) -> Array:
    """D_s·δ_sr + ρ_r·∂D_s/∂ρ_r, which has the eigenvalues of J, with the axes (cell, s, r).

    `sensed` holds the formulas' variables for these densities.
    """
    count, changes = len(densities), equation.parts_of_variables(densities, smoothed=False)
    matrices = np.zeros((equation.grid.size, count, count))
    for s, r in np.argwhere(feedback(equation)[0] | np.eye(count, dtype=bool)):
        species = equation.species[s]
        D = species.on_grid(species.diffusivity, sensed) if r == s else 0.0
        matrices[:, s, r] = np.ravel(D + species.response(sensed, changes[r]))
    return np.nan_to_num(matrices, posinf=0, neginf=0)


def with_feedback(equation: Equation, matrices: Array) -> Array:
    """The `diffusion_matrices` less the entries that nothing feeds back on, which no λ needs."""
    return np.asarray(
        matrices * (feedback(equation)[1] | np.eye(len(equation.species), dtype=bool))
    )


def non_reciprocity(matrices: Array, densities: Array, diffusivities: Array) -> float:
    """The largest over the species of Σ_r K_sr²/J̄_sr, as a mean over that species' mass.

    Held noise gives a mixture its exact variance only under detailed balance. That holds if
    B_sr = √(ρ_s·ρ_r·D_r/D_s)·∂D_s/∂ρ_r is symmetric. Its antisymmetric part K causes an error in
    proportion to dt·k²·K²/J̄, where J̄_sr is the mean of J_ss and J_rr. The last two arguments
    have the axes (species, cell).
    """
    rho, D = (
        np.maximum(each, 1e-3 * each.mean(axis=1)[:, None]) for each in (densities, diffusivities)
    )
    scale = np.sqrt((rho + 1e-100) / (D + 1e-100)).T
    balanced = matrices * scale[:, :, None] / scale[:, None, :]
    K, own = np.abs(balanced - balanced.swapaxes(1, 2)) / 2, np.abs(np.einsum("css->cs", matrices))
    damping = (own[:, :, None] + own[:, None, :]) / 2 + 1e-100
    rates = np.minimum(K**2 / damping, _STRONGEST_DRIVE * damping).sum(axis=2).T
    return float(np.max((rates * rho).sum(axis=1) / (rho.sum(axis=1) + 1e-300)))


def extreme_eigenvalues(matrices: Array) -> Array:
    """The eigenvalues, a row each, of the matrices whose Gershgorin discs reach farthest."""
    centres = np.einsum("css->cs", matrices)
    radii = np.abs(matrices).sum(axis=2) - np.abs(centres)
    lowest, highest = (centres - radii).min(axis=1), (np.abs(centres) + radii).max(axis=1)
    cells = np.union1d(np.argsort(lowest)[:_MOST_CELLS], np.argsort(-highest)[:_MOST_CELLS])
    return np.linalg.eigvals(matrices[cells])


@large_kernel
def stiffening(diffusivity: CellFormula, nudges: Nudges, time: float) -> float:
    """The largest value of the sum above over the largest D, and at least 1: n + 1 for D = ρⁿ.

    It serves for a swimming speed in the place of D, too.
    """
    if not len(nudges.raised):
        return 1.0
    D, nudged, bound = diffusivity.values, nudges.room[-2], nudges.room[-1]
    for turn in range(len(nudges.raised)):
        source = diffusivity.sensed[nudges.raised[turn]]
        for row in range(len(nudges.room) - 2):
            before, after = diffusivity.sensed[row], nudges.room[row]
            share = _NUDGE * nudges.parts[turn, row]
            for i in range(D.size):
                after[i] = before[i] + share * source[i]
        evaluate(diffusivity.program, diffusivity.fixed_parts, nudges.room, time, nudged)
        for i in range(D.size):
            slope = (nudged[i] - D[i]) / _NUDGE
            bound[i] = bound[i] + abs(slope) if turn else abs(nudged[i] + slope)
    ratio = largest(bound) / largest(D)
    return ratio if ratio > 1 else 1.0
