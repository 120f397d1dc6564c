"""Rates have their exact integrals however small their spots are, or else the user is warned."""

import math

import numpy as np
import pytest

from dkrun.checks.rates import check_sampling
from dkrun.models.building import build_equation
from dkrun.models.landmarks import peaks
from dkrun.models.quadrature import means_and_peaks
from tests.systems import configure, custom

PLACES = np.random.default_rng(1).uniform(0.05, 0.95, (20, 2)).round(3)
DISCS = "+".join(f"((x - {a})**2 + (y - {b})**2 < 1e-8)" for a, b in PLACES)
SQUARES = "+".join(f"(abs(x - {a}) < 1e-4)*(abs(y - {b}) < 1e-4)" for a, b in PLACES[:5])
R = "sqrt((x - 0.53)**2 + (y - 0.41)**2)"


def source(text, shape=(16, 12, 8), **keys):
    """Its expression, the grid, its integral over the cells, and the warnings."""
    shape = shape[: 3 if "z" in text else 2]
    equation = build_equation(configure(custom(reactions={"0 -> A": text}), list(shape), **keys))
    (reaction,), grid = equation.reactions, equation.grid
    total = means_and_peaks((reaction.rate.expression,), grid)[0].sum() * grid.cell_volume
    return reaction.rate.expression, grid, total, list(check_sampling(equation, reaction, [0.0]))


@pytest.mark.parametrize(
    ("text", "exact"),
    [
        ("(abs(x - 0.31) < 1e-3)*(abs(y - 0.62) < 1e-3)*(abs(z - 0.23) < 1e-3)", 8e-9),
        ("(x > 0.31)*(x < 0.3101)*(y > 0.62)*(y < 0.6201)", 1e-8),
        ("0.31 < x < 0.3101 and y > 0.9999", 1e-8),
        ("(x < 1e-4)*(y < 1e-4)", 1e-8),
        (DISCS, 20e-8 * math.pi),
        (f"2*({SQUARES})", 4e-7),
        ("exp(-(sin(pi*x)**2 + sin(pi*y)**2 + sin(pi*z)**2)/(pi*1e-3)**2)", 1e-9 * math.pi**1.5),
        (f"exp(-{R}/2e-4)/{R}", 4e-4 * math.pi),
        (f"{R} < 0.3", 0.09 * math.pi),
        ("abs(x - y) < 0.01", 0.0199),
        ("1 + sin(2*pi*x)*cos(2*pi*z)", 1),
    ],
    ids=lambda each: str(each)[:40],
)
def test_a_source_has_its_integral(text, exact):
    *_, total, warnings = source(text)
    assert total / exact == pytest.approx(1, rel=0.01)
    assert not warnings


def test_a_spot_is_found_in_a_long_box():
    text = "exp(-((x + 3.1)**2 + (y - 2.25)**2)/1e-8)"
    total = source(text, (40, 8), length=[10, 0.5], origin=[-5, 2])[2]
    assert total / 1e-8 == pytest.approx(math.pi, rel=0.01)


@pytest.mark.parametrize(
    "text", ["((x - 0.31)**2 + (z - 0.4)**2 < 1e-6)*(1 + y)", "abs(x - y) < 1e-4"]
)
def test_a_line_that_is_too_thin_is_warned_of(text):
    assert "so thin" in source(text, (16, 16, 16))[3][0]


@pytest.mark.parametrize(
    ("text", "width"),
    [("x < 1e-4", 1e-4), ("x > 0.001", 0.001), ("exp(-x/0.01)", 0.005), ("-log(x)", 1), ("x", 1)],
)
def test_only_a_peak_or_dip_that_matters_asks_for_a_closer_look(text, width):
    expression, grid, *_ = source(text)
    assert width / 20 < peaks([expression], grid)[1].min(initial=1) <= width
