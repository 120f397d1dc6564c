"""Formulas as expression trees. The text is parsed against a whitelist and never executed."""

import ast
import difflib
import keyword
import math
import re
import warnings
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass

MAX_LENGTH = 2000
MAX_DEPTH = 100
#: With % and heaviside written out, which repeat their arguments.
MAX_OPERATIONS = 10_000

#: Function name -> number of arguments.
FUNCTIONS = {
    **dict.fromkeys(("exp", "log", "log10", "sqrt", "abs", "sign", "floor", "ceil", "erf"), 1),
    **dict.fromkeys(("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh"), 1),
    **dict.fromkeys(("min", "max", "pow", "atan2"), 2),
    "where": 3,
}
_SPELLINGS = {
    "ln": "log",
    "arcsin": "asin",
    "arccos": "acos",
    "arctan": "atan",
    "arctan2": "atan2",
    "minimum": "min",
    "maximum": "max",
}
#: What people write for something that formulas spell otherwise.
_NEAR_MISSES = {
    "e": "write exp(x) for e^x, and exp(1) for e",
    "E": "write exp(x) for E^x, and exp(1) for E",
    **dict.fromkeys(
        ("step", "theta", "Theta", "H", "Heaviside", "UnitStep"), "write heaviside(x), or x > 0"
    ),
    **dict.fromkeys(("mod", "fmod", "remainder"), "write a % b"),
    **dict.fromkeys(("clip", "clamp"), "write min(max(x, low), high)"),
    **dict.fromkeys(("sech", "sinc", "cot"), "write it with cosh, sin or tan"),
    "hypot": "write sqrt(x**2 + y**2)",
    "erfc": "write 1 - erf(x)",
    "round": "write floor(x + 0.5)",
}
_OTHER_SYNTAX: dict[type, str] = {
    ast.Attribute: "write a function or pi without a prefix such as np.",
    ast.IfExp: "write where(condition, if_true, if_false)",
    ast.BitAnd: "write `and` for &",
    ast.BitOr: "write `or` for |",
    ast.Invert: "write `not` for ~",
    ast.FloorDiv: "write floor(a/b) for a // b",
    ast.Subscript: "write a function's argument in round brackets",
}
_OPERATORS: dict[type, str] = {
    ast.Add: "add",
    ast.Sub: "sub",
    ast.Mult: "mul",
    ast.Div: "div",
    ast.Pow: "pow",
    ast.Lt: "lt",
    ast.LtE: "le",
    ast.Gt: "gt",
    ast.GtE: "ge",
    ast.Eq: "eq",
    ast.NotEq: "ne",
}
_TYPOGRAPHY = str.maketrans(
    {"^": "**", "−": "-", "–": "-", "×": "*", "·": "*", "≤": "<=", "≥": ">="}
)


@dataclass(frozen=True)
class Call:
    """An operator or function applied to its arguments."""

    operation: str
    arguments: tuple["Expression", ...]


#: A number, a name, or an operation on further expressions.
Expression = float | str | Call


def parse(text: str, names: Collection[str]) -> Expression:
    """Parse a formula that may use `names`; a ValueError says what is wrong with it."""
    if len(text) > MAX_LENGTH:
        raise ValueError(f"the formula has {len(text)} characters; the limit is {MAX_LENGTH}")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            tree = ast.parse(" ".join(text.translate(_TYPOGRAPHY).split()), mode="eval")
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise ValueError(f"cannot read the formula {text!r}; {_reading_hint(text)}") from None
    try:
        if "#" in text:
            raise ValueError("'#' is not allowed")
        if isinstance(tree.body, ast.Tuple):
            raise ValueError("it has a stray comma; write decimals with a point")
        expression = _convert(tree.body, names, 0)
        if _size(expression, {}) > MAX_OPERATIONS:
            raise ValueError("its % and heaviside are nested too deeply")
        return expression
    except (ValueError, OverflowError) as error:
        raise ValueError(f"in the formula {text!r}: {error}") from None


def _size(expression: Expression, known: dict[int, int]) -> int:
    if isinstance(expression, Call) and id(expression) not in known:
        known[id(expression)] = 1 + sum(_size(each, known) for each in expression.arguments)
    return known.get(id(expression), 0)


def _reading_hint(text: str) -> str:
    for pattern, hint in (
        (r"&&|\|\||!(?!=)", "write and, or and not as words"),
        (r"\|.*\|", "write abs(x) for |x|"),
        (r"(?<![<>=!])=(?!=)", "give only the right-hand side, and compare with =="),
        (r"[²³√]", "write powers as x^2, and roots as sqrt(x)"),
    ):
        if re.search(pattern, text):
            return hint
    return "check its brackets, and write products with *"


def names_in(expression: Expression) -> frozenset[str]:
    """The names that an expression uses."""
    if isinstance(expression, Call):
        return frozenset().union(*map(names_in, expression.arguments))
    return frozenset([expression] if isinstance(expression, str) else [])


COMPARISONS = ("lt", "le", "gt", "ge")


def calls_in(expression: Expression, operations: Collection[str]) -> Iterator[Call]:
    """Every use of these operations in an expression, the outer ones first."""
    if isinstance(expression, Call):
        if expression.operation in operations:
            yield expression
        for argument in expression.arguments:
            yield from calls_in(argument, operations)


def steps_in(expression: Expression) -> Iterator[Call]:
    """The parts of an expression that are constant between jumps."""
    return calls_in(expression, (*COMPARISONS, "sign", "floor", "ceil"))


def parts_in(expression: Expression, names: Collection[str]) -> list[Expression]:
    """The largest parts of an expression that depend on some of these names, and on no others."""
    used = names_in(expression)
    if used and used <= set(names):
        return [expression]
    arguments = expression.arguments if isinstance(expression, Call) else ()
    return list(dict.fromkeys(part for each in arguments for part in parts_in(each, names)))


def substituted(expression: Expression, values: Mapping[str, Expression]) -> Expression:
    """The expression with others in place of some of its names."""
    if isinstance(expression, Call):
        return Call(
            expression.operation, tuple(substituted(a, values) for a in expression.arguments)
        )
    return values.get(expression, expression) if isinstance(expression, str) else expression


def check_name(name: str, taken: Collection[str]) -> None:
    """Raise a ValueError unless formulas could use `name` for a parameter."""
    if not name.isidentifier():
        raise ValueError("a name is a letter followed by letters, digits or _; rename it")
    if keyword.iskeyword(name) or name in {*taken, *FUNCTIONS, *_SPELLINGS, "pi", "π"}:
        raise ValueError(f"{name} already has a meaning in formulas; rename it, say to {name}0")


def _convert(node: ast.expr, names: Collection[str], depth: int) -> Expression:
    if depth > MAX_DEPTH:
        raise ValueError(f"it is nested more than {MAX_DEPTH} deep")

    def call(operation: str, *nodes: ast.expr) -> Call:
        return Call(operation, tuple(_convert(each, names, depth + 1) for each in nodes))

    match node:
        case ast.Constant(value=int() | float() as value) if not isinstance(value, bool):
            if not math.isfinite(value):
                raise ValueError("a number is too large")
            return float(value)
        case ast.Name(id=name) if name in names:
            return name
        case ast.Name(id="pi" | "π"):
            return math.pi
        case ast.Name(id=name):
            raise ValueError(_unknown("name", name, [*names, "pi"]))
        case ast.UnaryOp(op=ast.UAdd()):
            return _convert(node.operand, names, depth + 1)
        case ast.UnaryOp(op=ast.USub()):
            return call("mul", ast.Constant(-1), node.operand)
        case ast.BinOp() if type(node.op) in _OPERATORS:
            return call(_OPERATORS[type(node.op)], node.left, node.right)
        case ast.BinOp(op=ast.Mod()):
            a, b = call("div", node.left, node.right).arguments
            return Call("sub", (a, Call("mul", (b, Call("floor", (Call("div", (a, b)),))))))
        case ast.UnaryOp(op=ast.Not()):
            return call("eq", node.operand, ast.Constant(0))
        case ast.BoolOp(values=[first, *rest]):
            others = ast.BoolOp(node.op, rest) if rest[1:] else rest[0]
            truths = (call("ne", each, ast.Constant(0)) for each in (first, others))
            return Call("mul" if isinstance(node.op, ast.And) else "max", tuple(truths))
        case ast.Call(func=ast.Name(id="heaviside"), args=[x, *at_zero], keywords=[]) if (
            len(at_zero) < 2
        ):
            level = call("eq", x, ast.Constant(0))
            half = _convert(at_zero[0], names, depth + 1) if at_zero else 0.5
            return Call("where", (level, half, Call("gt", level.arguments)))
        case ast.Compare(ops=[only]) if type(only) in _OPERATORS:
            return call(_OPERATORS[type(only)], node.left, node.comparators[0])
        case ast.Compare(ops=[one, *more], comparators=[middle, *ends]) if more:
            head = ast.Compare(node.left, [one], [middle])
            return call("mul", head, ast.Compare(middle, more, ends))
        case ast.Call(func=ast.Name(id=written), keywords=[]):
            function = _SPELLINGS.get(written, written)
            if function not in FUNCTIONS:
                raise ValueError(_unknown("function", written, [*FUNCTIONS, "heaviside"]))
            if len(node.args) != FUNCTIONS[function]:
                raise ValueError(f"{written} takes {FUNCTIONS[function]} argument(s)")
            return call(function, *node.args)
    kind = type(getattr(node, "op", None) or getattr(node, "func", node))
    raise ValueError(
        _OTHER_SYNTAX.get(kind)
        or "only numbers, names, + - * / % ** ^, comparisons, and, or, not and the listed "
        "functions are allowed"
    )


def _unknown(kind: str, name: str, known: Collection[str]) -> str:
    if name in _NEAR_MISSES:
        return f"unknown {kind} {name!r}; {_NEAR_MISSES[name]}"
    close = difflib.get_close_matches(name, list(known), n=1)
    hint = f"did you mean {close[0]!r}? " if close else ""
    return f"unknown {kind} {name!r} ({hint}known: {', '.join(sorted(known))})"
