"""Formulas compiled to short programs of vector operations.

One kernel runs every program, so no formula or parameter value ever needs Numba to compile again,
and a named model takes the same path as a user's own.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from dkrun.formula.syntax import Call, Expression
from dkrun.numerics.buffers import Array, zeros
from dkrun.numerics.compiled import copy, inline, large_kernel
from dkrun.numerics.elementary import exp, log, sin_turns

#: Values per pass through a program: small enough that all registers stay in the nearest cache.
_LANES = 520
_NAMES = (
    *("time", "input", "density"),
    *("add", "sub", "mul", "div", "lt", "le", "eq", "min", "max"),
    *("where", "abs", "sqrt", "exp", "log", "sin_turns", "floor", "pow", "atan2", "erf"),
)
TIME, INPUT, DENSITY, ADD, SUB, MUL, DIV, LT, LE, EQ, MIN, MAX = range(12)
WHERE, ABS, SQRT, EXP, LOG, SIN_TURNS, FLOOR, POW, ATAN2, ERF = range(12, 22)


class Program(NamedTuple):
    """Rows of (operation, target, a, b, c), which refer to rows of `registers`.

    The last row gives the result. A constant has none, and is the only register.
    """

    code: Array
    registers: Array


def compile_formula(
    expression: Expression, inputs: Sequence[Expression], densities: Mapping[str, int]
) -> Program:
    """Compile an expression of t, `inputs` and `densities`, which are rows for `evaluate`."""
    code: list[list[int]] = []
    register: dict[Expression, int] = {}

    def emit(node: Expression) -> int:
        if node in register:
            return register[node]
        if node in inputs:
            instruction = [INPUT, inputs.index(node)]
        elif node == "t":
            instruction = [TIME]
        elif isinstance(node, str):
            if node not in densities:
                raise LookupError(f"the solver supplies no variable {node!r}")
            instruction = [DENSITY, densities[node]]
        elif not isinstance(node, Call):
            instruction = []
        elif (simpler := _lower(node)) is not None:
            return emit(simpler)
        else:
            instruction = [_NAMES.index(node.operation), *map(emit, node.arguments)]
        register[node] = len(register)
        if instruction:
            code.append([instruction[0], register[node], *instruction[1:], 0, 0, 0][:5])
        return register[node]

    emit(expression)
    registers = zeros(len(register), _LANES)
    for node, row in register.items():
        if isinstance(node, float):
            registers[row] = node
    return Program(np.array(code, np.int64).reshape(-1, 5), registers)


def _lower(node: Call) -> Expression | None:
    """A call rewritten in operations that the kernel has, or has faster; None if it is one."""

    def f(operation: str, *arguments: Expression) -> Call:
        return Call(operation, arguments)

    a, b = node.arguments[0], node.arguments[-1]
    if node.operation == "pow" and isinstance(b, float) and math.isfinite(b):
        if b != int(b):
            return f("sqrt", a) if b == 0.5 else f("exp", f("mul", b, f("log", a)))
        if b <= 1:
            return a if b == 1 else 1.0 if b == 0 else f("div", 1.0, f("pow", a, -b))
        if b <= 64:
            return f("mul", f("pow", a, b // 2), f("pow", a, b - b // 2))
    turns, minus = f("mul", a, 0.5 / math.pi), f("sub", 0.0, a)
    cosine = f("sqrt", f("mul", f("sub", 1.0, a), f("add", 1.0, a)))
    return {
        "gt": f("lt", b, a),
        "ge": f("le", b, a),
        "ne": f("sub", 1.0, f("eq", a, b)),
        "sign": f("sub", f("lt", 0.0, a), f("lt", a, 0.0)),
        "ceil": f("sub", 0.0, f("floor", minus)),
        "log10": f("div", f("log", a), math.log(10)),
        "sin": f("sin_turns", turns),
        "cos": f("sin_turns", f("add", turns, 0.25)),
        "tan": f("div", f("sin", a), f("cos", a)),
        "sinh": f("mul", 0.5, f("sub", f("exp", a), f("exp", minus))),
        "cosh": f("mul", 0.5, f("add", f("exp", a), f("exp", minus))),
        "tanh": f("sub", 1.0, f("div", 2.0, f("add", f("exp", f("add", a, a)), 1.0))),
        "asin": f("atan2", a, cosine),
        "acos": f("atan2", cosine, a),
        "atan": f("atan2", a, 1.0),
    }.get(node.operation)


@large_kernel
def evaluate(program: Program, inputs: Array, densities: Array, time: float, out: Array) -> None:
    """out = formula(time, inputs, max(densities, 0)), with a column for each point."""
    code, registers = program.code, program.registers
    for start in range(0, out.size, _LANES):
        n = min(_LANES, out.size - start)
        for row in range(len(code)):
            operation = code[row, 0]
            target = out[start:] if row == len(code) - 1 else registers[code[row, 1]]
            if operation == INPUT:
                copy(target, 0, inputs[code[row, 2]], start, n)
            elif operation == TIME:
                target[:n] = time
            elif operation == DENSITY:
                source = densities[code[row, 2]][start:]
                for i in range(n):
                    target[i] = 0.0 if source[i] <= 0 else source[i]
            else:
                a, b, c = registers[code[row, 2]], registers[code[row, 3]], registers[code[row, 4]]
                _apply(operation, n, target, a, b, c)
        if not len(code):
            copy(out, start, registers[0], 0, n)


@inline
def _apply(operation: int, n: int, out: Array, a: Array, b: Array, c: Array) -> None:
    if operation == ADD:
        for i in range(n):
            out[i] = a[i] + b[i]
    elif operation == SUB:
        for i in range(n):
            out[i] = a[i] - b[i]
    elif operation == MUL:
        for i in range(n):
            out[i] = a[i] * b[i]
    elif operation == DIV:
        for i in range(n):
            out[i] = a[i] / b[i]
    elif operation <= EQ:
        less, equal = operation != EQ, operation != LT
        for i in range(n):
            out[i] = 1.0 if (less & (a[i] < b[i])) | (equal & (a[i] == b[i])) else 0.0
    elif operation <= MAX:
        sign = 1.0 if operation == MIN else -1.0
        for i in range(n):
            out[i] = a[i] if (sign * a[i] < sign * b[i]) | (a[i] != a[i]) else b[i]
    elif operation == WHERE:
        for i in range(n):
            out[i] = b[i] if a[i] != 0 else c[i]
    elif operation == ABS:
        for i in range(n):
            out[i] = abs(a[i])
    elif operation == SQRT:
        for i in range(n):
            out[i] = np.sqrt(a[i])
    elif operation == EXP:
        for i in range(n):
            out[i] = exp(a[i])
    elif operation == LOG:
        for i in range(n):
            out[i] = log(a[i])
    elif operation == SIN_TURNS:
        for i in range(n):
            value = sin_turns(a[i])  # Rounding must not make 1 − cos negative.
            out[i] = 1.0 if value > 1 else -1.0 if value < -1 else value
    else:
        for i in range(n):
            out[i] = _from_library(operation, a[i], b[i])


@inline
def _from_library(operation: int, a: float, b: float) -> float:
    if operation == FLOOR:
        return float(np.floor(a))
    if operation == POW:
        return math.pow(a, b)
    return math.atan2(a, b) if operation == ATAN2 else math.erf(a)
