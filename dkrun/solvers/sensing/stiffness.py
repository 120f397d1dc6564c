"""How much a dependence of D on the densities speeds up the decay of the finest waves.

They decay at k² times the eigenvalues of J_sr = ∂(D_s·ρ_s)/∂ρ_r. By Gershgorin's theorem, applied
to relative changes of the densities, none exceeds the largest of

    |D_s + ρ_s·∂D_s/∂ρ_s| + Σ_r |ρ_r·∂D_s/∂ρ_r|

over the species s. The sum leaves out r = s, and any r whose own D depends on no local density, as
nothing then feeds back. The derivatives come from raising one species at a time by 1%.
"""

from typing import NamedTuple

import numpy as np

from dkrun.formula.program import evaluate
from dkrun.models.equation import Equation
from dkrun.numerics.buffers import Array, zeros
from dkrun.numerics.compiled import large_kernel
from dkrun.numerics.vectors import largest
from dkrun.solvers.sensing.cell_formula import CellFormula
from dkrun.solvers.sensing.table import SensedTable

_NUDGE = 0.01


class Nudges(NamedTuple):
    """What `stiffening` needs for one species' D."""

    #: A row for each species to raise, beginning with its own. Column 0 is the species, and column
    #: 1 + j is 1 if row j of the sensed quantities holds it. No rows if D senses no local density.
    raised: Array
    #: Room for the raised quantities, and in two last rows for the raised D and the sum.
    room: Array


def nudges_for(equation: Equation, index: int, table: SensedTable, size: int) -> Nudges:
    def local_sources(s: int) -> set[int]:
        names = equation.species[s].diffusivity.variables & table.rows.keys()
        read = (equation.densities[name] for name in names)
        return {source for quantity in read if not quantity.smoothed for source in quantity.sources}

    felt = local_sources(index)
    sources = [index, *(r for r in sorted(felt) if r != index and local_sources(r))] if felt else []
    raised = [[r, *(r in q.sources and not q.smoothed for q in table.quantities)] for r in sources]
    return Nudges(
        np.array(raised, np.int64).reshape(-1, 1 + len(table)), zeros(len(table) + 2, size)
    )


@large_kernel
def stiffening(diffusivity: CellFormula, nudges: Nudges, time: float) -> float:
    """The largest value of the sum above over the largest D, and at least 1: n + 1 for D = ρⁿ."""
    if not len(nudges.raised):
        return 1.0
    D, nudged, bound = diffusivity.values, nudges.room[-2], nudges.room[-1]
    for turn in range(len(nudges.raised)):
        source = diffusivity.sensed[nudges.raised[turn, 0]]
        for row in range(len(nudges.room) - 2):
            before, after = diffusivity.sensed[row], nudges.room[row]
            share = _NUDGE * nudges.raised[turn, 1 + row]
            for i in range(D.size):
                after[i] = before[i] + share * source[i]
        evaluate(diffusivity.program, diffusivity.fixed_parts, nudges.room, time, nudged)
        for i in range(D.size):
            slope = (nudged[i] - D[i]) / _NUDGE
            bound[i] = bound[i] + abs(slope) if turn else abs(nudged[i] + slope)
    ratio = largest(bound) / largest(D)
    return ratio if ratio > 1 else 1.0
