"""Formulas as expression trees. The text is parsed against a whitelist and never executed."""

import ast
import difflib
import keyword
import math
import warnings
from collections.abc import Collection, Iterator
from dataclasses import dataclass

MAX_LENGTH = 2000
MAX_DEPTH = 100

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
        raise ValueError(
            f"cannot read the formula {text!r}; check its brackets, and write products with *"
        ) from None
    try:
        if "#" in text:
            raise ValueError("'#' is not allowed")
        if isinstance(tree.body, ast.Tuple):
            raise ValueError("it has a stray comma; write decimals with a point")
        return _convert(tree.body, names, 0)
    except (ValueError, OverflowError) as error:
        raise ValueError(f"in the formula {text!r}: {error}") from None


def names_in(expression: Expression) -> frozenset[str]:
    """The names that an expression uses."""
    if isinstance(expression, Call):
        return frozenset().union(*map(names_in, expression.arguments))
    return frozenset([expression] if isinstance(expression, str) else [])


def steps_in(expression: Expression) -> Iterator[Call]:
    """The parts of an expression that are constant between jumps."""
    if isinstance(expression, Call):
        if expression.operation in ("lt", "le", "gt", "ge", "sign", "floor", "ceil"):
            yield expression
        for argument in expression.arguments:
            yield from steps_in(argument)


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
        case ast.Compare(ops=[only]) if type(only) in _OPERATORS:
            return call(_OPERATORS[type(only)], node.left, node.comparators[0])
        case ast.Compare(ops=[first, *rest], comparators=[middle, *others]) if rest:
            head = ast.Compare(node.left, [first], [middle])
            return call("mul", head, ast.Compare(middle, rest, others))
        case ast.Call(func=ast.Name(id=written), keywords=[]):
            function = _SPELLINGS.get(written, written)
            if function not in FUNCTIONS:
                raise ValueError(_unknown("function", written, FUNCTIONS))
            if len(node.args) != FUNCTIONS[function]:
                raise ValueError(f"{written} takes {FUNCTIONS[function]} argument(s)")
            return call(function, *node.args)
    raise ValueError(
        "only numbers, names, + - * / ** ^, comparisons and the listed functions are allowed"
    )


def _unknown(kind: str, name: str, known: Collection[str]) -> str:
    close = difflib.get_close_matches(name, list(known), n=1)
    hint = f"did you mean {close[0]!r}? " if close else ""
    return f"unknown {kind} {name!r} ({hint}known: {', '.join(sorted(known))})"
