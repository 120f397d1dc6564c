"""A formula that is separated into products keeps its values."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dkrun.formula.separation import separated
from dkrun.formula.syntax import names_in, parse
from dkrun.formula.term import values_of

POINTS = dict(zip(("x", "y", "t", "rho"), np.random.default_rng(1).random((4, 50)), strict=True))
LEAVES = st.sampled_from(["x", "y", "t", "rho", "0", "1", "2.5", "(x < 0.4)", "(t > 0.5)"])
FORMS = ["({} + {})", "({} - {})", "({}*{})", "({}/(1 + {}**2))", "({} and {})", "exp(-{}*{})"]
FORMS += ["where(x < 0.5, {}, {})", "where(t < 0.5, {}, {})", "sin({}*{})"]
FORMULAS = st.recursive(
    LEAVES, lambda parts: st.builds(str.format, st.sampled_from(FORMS), parts, parts), max_leaves=8
)


@given(FORMULAS)
def test_the_products_add_up_to_the_formula(text):
    expression = parse(text, POINTS)
    products = separated(expression, "xy") or [(1.0, expression)]
    total = sum(values_of(P, POINTS) * values_of(Q, POINTS) for P, Q in products)
    np.testing.assert_allclose(total, values_of(expression, POINTS), rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize(
    "text",
    ["x*t*y", "x < 1 and t > 0 and y < 1", "exp(-x**2 - t)", "rho*(1 - x) + t", "x/(1 + rho)"],
)
def test_common_rates_separate(text):
    for P, Q in separated(parse(text, POINTS), "xy"):
        assert names_in(P) <= {"x", "y"}
        assert names_in(Q) <= {"t", "rho"}


def test_a_moving_spot_does_not():
    assert separated(parse("(x - t)**2 < 0.1", POINTS), "xy") is None
