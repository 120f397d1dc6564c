"""A formula with its constants filled in, evaluated with NumPy."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from dkrun.errors import InputError
from dkrun.formula.syntax import Call, Expression, names_in, parse
from dkrun.numerics.buffers import Array

OPERATIONS: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "pow": np.power,
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
    "eq": np.equal,
    "ne": np.not_equal,
    "min": np.minimum,
    "max": np.maximum,
    "where": np.where,
    "erf": special.erf,
    **{name: getattr(np, name) for name in ("exp", "log", "log10", "sqrt", "abs", "sign")},
    **{name: getattr(np, name) for name in ("floor", "ceil", "sin", "cos", "tan", "atan2")},
    **{name: getattr(np, name) for name in ("asin", "acos", "atan", "sinh", "cosh", "tanh")},
}


@dataclass(frozen=True)
class Term:
    """A function of named variables, which knows how to name itself in a message."""

    role: str
    text: str
    expression: Expression

    @classmethod
    def parse(
        cls, role: str, text: str, variables: Collection[str], constants: Mapping[str, float]
    ) -> "Term":
        try:
            expression = parse(text, [*variables, *constants])
        except ValueError as error:
            raise InputError(f"the {role}: {error}") from None
        return cls(role, text, _fold(expression, constants))

    @cached_property
    def variables(self) -> frozenset[str]:
        return names_in(self.expression)

    def __call__(self, **values: Array | float) -> Array:
        return values_of(self.expression, values)

    def of_position(self, **others: float) -> Callable[..., Array]:
        """The term as a function of (x, y, …), with the other variables held."""
        return lambda *place: self(**dict(zip("xyz", place, strict=False)), **others)

    def __str__(self) -> str:
        return f"the {self.role} {self.text!r}"


def values_of(expression: Expression, values: Mapping[str, Array | float]) -> Array:
    """Evaluate on the broadcast shape of the values; undefined results are NaN."""
    shape = np.broadcast_shapes(*map(np.shape, values.values()))
    return np.array(np.broadcast_to(_evaluate(expression, values), shape))


def _evaluate(expression: Expression, values: Mapping[str, Array | float]) -> Array:
    if not isinstance(expression, Call):
        return np.asarray(values[expression] if isinstance(expression, str) else expression, float)
    arguments = [_evaluate(each, values) for each in expression.arguments]
    with np.errstate(all="ignore"):
        return np.asarray(OPERATIONS[expression.operation](*arguments), float)


def _fold(expression: Expression, constants: Mapping[str, float]) -> Expression:
    """Put in the constants, and work out or drop whatever no variable affects."""
    if isinstance(expression, str):
        return float(constants[expression]) if expression in constants else expression
    if not isinstance(expression, Call):
        return expression
    call = Call(expression.operation, tuple(_fold(a, constants) for a in expression.arguments))
    if not names_in(call):
        return float(_evaluate(call, {}))
    match call.operation, call.arguments:
        case ("mul", (1.0, rest)) | ("mul" | "div" | "pow", (rest, 1.0)):
            return rest
        case "pow", (_, 0.0):
            return 1.0
    return call
