import numpy as np
import pytest

from dkrun.errors import InputError
from dkrun.formula.program import compile_formula, evaluate
from dkrun.formula.syntax import FUNCTIONS
from dkrun.formula.term import Term

ARGUMENTS = ["x", "y", "x - y"]
FORMULAS = [
    *(f"{name}({', '.join(ARGUMENTS[:count])})" for name, count in FUNCTIONS.items()),
    *(f"x {operator} y" for operator in ("+", "-", "*", "/", "<", "<=", ">", ">=", "==", "!=")),
    *(f"x ^ {power}" for power in (0, 1, 2, 7, 8, -3, 0.5, 7.3, -1.5, 70)),
    "0.2 < x <= 3",
    "where(x > 0, log(x), 2)",
    "exp(150 * x)",
    "sin(1000 * x)",
    "(2 * rho_G)**7.1 + rho",
    "3",
    "x*sin(t)",
]


@pytest.mark.parametrize("text", FORMULAS)
def test_a_program_computes_what_numpy_does(text):
    x, y, rho, rho_G = inputs = np.random.default_rng(1).uniform(-4, 4, (4, 1300))
    inputs[:, :200] = np.round(inputs[:, :200]) + 0.0
    term = Term.parse("formula", text, ["x", "y", "t", "rho", "rho_G"], {})
    out = np.zeros(x.size)
    evaluate(
        compile_formula(term.expression, ["x", "y"], {"rho": 2, "rho_G": 3}),
        inputs,
        inputs,
        0.3,
        out,
    )
    expected = term(x=x, y=y, t=0.3, rho=np.maximum(rho, 0), rho_G=np.maximum(rho_G, 0))
    np.testing.assert_allclose(out, expected, rtol=1e-11, atol=1e-12)


def test_a_variable_that_the_solver_does_not_supply_is_not_taken_for_another():
    with pytest.raises(LookupError, match="no variable 'rho_G'"):
        compile_formula(Term.parse("D", "x + rho_G", ["x", "rho_G"], {}).expression, ["x"], {})


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("x % 1.5", [1, 0.5, 0, 1, 0.5]),
        ("heaviside(x)", [0, 0, 0.5, 1, 1]),
        ("heaviside(x, 1)", [0, 0, 1, 1, 1]),
        ("x > -2 and x < 2 and x", [0, 1, 0, 1, 0]),
        ("x < -1 or not x", [1, 0, 1, 0, 0]),
    ],
)
def test_steps_remainders_and_logic(text, expected):
    assert Term.parse("f", text, ["x"], {})(x=np.arange(-2.0, 3)).tolist() == expected


@pytest.mark.parametrize(
    ("text", "spelling"),
    [
        ("e^x", r"exp\(x\)"),
        ("np.exp(x)", "without a prefix"),
        ("(x > 0) & (x < 1)", "`and`"),
        ("x > 0 && x < 1", "as words"),
        ("1 if x else 0", "where"),
        ("step(x)", "heaviside"),
        ("mod(x, 2)", "a % b"),
        ("|x|", "abs"),
        ("Sin[x]", "round brackets"),
        ("x²", r"x\^2"),
        ("x" + " % 2" * 40, "nested too deeply"),
    ],
)
def test_a_near_miss_is_told_the_spelling_that_works(text, spelling):
    with pytest.raises(InputError, match=spelling):
        Term.parse("f", text, ["x"], {})
