"""What the formulas of `output.observe` read of the densities.

Every framework reads them on the grid's cells, and a particle reads those of its own cell.
Gaussian noise, and the ringing of a sharp kernel, can make a value negative. A polynomial takes it
as it is, which keeps the mean of a product unbiased. Any other formula, such as a square root,
gets max(value, 0). So does every formula of `rho`, as in earlier releases.
"""

from collections.abc import Collection

from dkrun.formula.syntax import Call, Expression, names_in
from dkrun.formula.term import Term
from dkrun.models.equation import Equation, filled, mean_densities
from dkrun.numerics.buffers import Array

#: Before a run, a species that starts empty is taken to have this share of the mass.
_TRACE = 1e-3


class DensityReader:
    """The values on the cells of each density variable that an equation uses."""

    def __init__(self, equation: Equation) -> None:
        self._quantities, self._sensor = equation.densities_used, None
        if any(each.smoothed for each in self._quantities.values()):
            # Numba loads only once memory has been checked.
            from dkrun.solvers.sensing.grid import GridSensor

            self._sensor = GridSensor(equation)

    def __call__(self, total: Array, by_species: Array) -> dict[str, Array]:
        """`by_species` has the axes (species, x…), and `total` is its sum over the species."""
        if self._sensor:
            self._sensor.species[:] = by_species.reshape(len(by_species), -1)
            self._sensor.update()
        values = {}
        for name, quantity in self._quantities.items():
            if self._sensor and quantity.smoothed:
                values[name] = self._sensor[quantity].reshape(total.shape).copy()
            elif len(quantity.sources) == len(by_species):
                values[name] = total
            else:
                values[name] = by_species[list(quantity.sources)].sum(axis=0)
        return values


def typical_densities(equation: Equation) -> dict[str, float]:
    """The density variables of a uniform state with the expected mass, and some of each species."""
    volume, mass = equation.grid.volume, equation.expected_mass or 1
    masses = [each or _TRACE * mass for each in filled(equation.masses, equation.walls, volume)]
    values = mean_densities(equation.densities, masses, volume)
    return {name: value / sum(masses) * mass for name, value in values.items()}


def clipped_variables(term: Term, densities: Collection[str]) -> list[str]:
    """The densities of which this formula gets max(value, 0)."""
    read = sorted(term.variables.intersection(densities))
    return [name for name in read if name == "rho" or not _is_polynomial(term.expression, name)]


def _is_polynomial(expression: Expression, variable: str) -> bool:
    """Whether it is a polynomial in this variable, with coefficients that may depend on others."""
    if not isinstance(expression, Call) or variable not in names_in(expression):
        return True
    match expression.operation, expression.arguments:
        case "add" | "sub" | "mul", parts:
            return all(_is_polynomial(each, variable) for each in parts)
        case "div", (numerator, denominator):
            return variable not in names_in(denominator) and _is_polynomial(numerator, variable)
        case "pow", (base, float(power)):
            return power >= 0 and power.is_integer() and _is_polynomial(base, variable)
        case "where", (condition, *branches):
            polynomials = all(_is_polynomial(each, variable) for each in branches)
            return variable not in names_in(condition) and polynomials
    return False
