"""Separation of variables: a formula as a sum of products P·Q."""

import functools
import itertools
from collections.abc import Collection

from dkrun.formula.syntax import Call, Expression, names_in

#: Each is (P, Q).
Products = list[tuple[Expression, Expression]]
_MOST_PRODUCTS = 16


def separated(expression: Expression, names: Collection[str]) -> Products | None:
    """Products in which P depends on these names alone, and Q on none of them.

    It is None where the formula has no such form, as (x − t)² < 1 has not.
    """
    used = names_in(expression)
    if used.isdisjoint(names):
        return [(1.0, expression)]
    if used <= set(names) or not isinstance(expression, Call):
        return [(expression, 1.0)]
    parts = [each for a in expression.arguments if (each := separated(a, names)) is not None]
    if len(parts) < len(expression.arguments):
        return None
    found = _combined(expression, parts)
    return found if found is not None and len(found) <= _MOST_PRODUCTS else None


def _combined(call: Call, parts: list[Products]) -> Products | None:
    """A call's products, from those of its arguments."""
    match call.operation, parts:
        case "add", [a, b]:
            return a + b
        case "sub", [a, b]:
            return a + [(P, _times(-1.0, Q)) for P, Q in b]
        case "mul", [a, b]:
            return [(_times(P, R), _times(Q, S)) for (P, Q), (R, S) in itertools.product(a, b)]
        case "div", [a, [(R, S)]]:
            return [(Call("div", (P, R)), Call("div", (Q, S))) for P, Q in a]
        case "ne", [[(P, Q)], [(1.0, 0.0)]]:
            return [(Call("ne", (P, 0.0)), Call("ne", (Q, 0.0)))]
        case "exp", [a] if not any(names_in(P) and names_in(Q) for P, Q in a):
            sums = (
                functools.reduce(
                    lambda total, term: Call("add", (total, term)),
                    [_times(P, Q) for P, Q in a if bool(names_in(P)) == wanted],
                )
                for wanted in (True, False)
            )
            P, Q = (Call("exp", (each,)) for each in sums)
            return [(P, Q)]
        case "where", [[(1.0, test)], a, b]:
            first = ((P, Call("where", (test, Q, 0.0))) for P, Q in a)
            return [*first, *((P, Call("where", (test, 0.0, Q))) for P, Q in b)]
        case "where", [[(test, 1.0)], a, b]:
            chosen = ((Call("where", (test, P, 0.0)), Q) for P, Q in a)
            return [*chosen, *((Call("where", (test, 0.0, P)), Q) for P, Q in b)]
    return None


def _times(a: Expression, b: Expression) -> Expression:
    return a if b == 1.0 else b if a == 1.0 else Call("mul", (a, b))
