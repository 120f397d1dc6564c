"""Jumps and poles are found wherever they lie, and nothing continuous is taken for one."""

import numpy as np
import pytest

from dkrun.formula.term import Term
from dkrun.numerics.grid import AXES, Grid
from dkrun.numerics.jumps import find_fault

#: r is the distance from a random point, s the signed distance from a random plane through it.
CONTINUOUS = [
    "-max(0, 1 - r**2/0.2**2)**2",
    "max(0, 0.2 - r)",
    "where(r < 0.2, exp(-1/max(1 - r**2/0.04, 1e-9)), 0)",
    "sqrt(max(0, 0.04 - r**2))",
    "min(r, 0.1) + 5*x",
    "abs(s)*y",
    "sqrt(abs(s))",
    "sign(s)*abs(s)**(1/3)",
    "max(s, 0)**0.25",
    "sqrt(x) + sqrt(1 - x)",
    "tanh(s/1e-3)",
    "tanh((r - 0.2)/1e-3)",
    "exp(-(r/0.02)**2)",
    "abs(sin(40*s))",
    "1e6 + cos(30*r)",
]
JUMPS = [
    "r < 0.2",
    "r < 0.03",
    "tanh(s/1e-7)",
    "20*x + 1e-3*(s > 0)",
    "20*x - 1e-3*(s > 0)",
    "20*cos(2*pi*x) + 0.01*(r < 0.2)",
    "where(s > 0, 20*s + 0.001, 0)",
    "sqrt(abs(s)) + 0.05*(s > 0)",
    "floor(50*s)",
    "x + (x < 1e-4)",
    "x > 0",
    "x >= 0.5",
]


def faults(text, dimension):
    """What is found at several random places."""
    generator = np.random.default_rng(dimension)
    edges = Grid.torus([16] * dimension, [1.0] * dimension).refined().edges()
    for _ in range((40, 6, 1)[dimension - 1]):
        centre, normal = generator.uniform(0.3, 0.7, dimension), generator.normal(size=dimension)
        normal /= np.linalg.norm(normal)
        term = Term.parse("term", text, [*AXES, "r", "s"], {})

        def function(*x, centre=centre, normal=normal, term=term):
            offsets = [each - c for each, c in zip(x, centre, strict=True)]
            r, s = np.sqrt(sum(d**2 for d in offsets)), sum(map(np.multiply, offsets, normal))
            return term(x=x[0], y=x[-1], r=r, s=s)

        yield find_fault(function, edges)


@pytest.mark.parametrize("dimension", [1, 2, 3])
@pytest.mark.parametrize("text", CONTINUOUS)
def test_a_continuous_term_has_no_fault(text, dimension):
    assert not any(faults(text, dimension))


@pytest.mark.parametrize("dimension", [1, 2, 3])
@pytest.mark.parametrize("text", JUMPS)
def test_a_jump_is_found(text, dimension):
    assert all(fault and not fault.is_pole for fault in faults(text, dimension))


@pytest.mark.parametrize("text", ["1/s", "1/abs(s)", "1e3*x + 1e-3/abs(s)", "sqrt(s)"])
def test_a_pole_is_found_even_below_the_highest_value(text):
    assert all(fault and fault.is_pole for fault in faults(text, 1))


def test_a_jump_is_found_at_its_place():
    fault = find_fault(lambda x: 20 * x + 1e-3 * (x > 0.31234), [np.linspace(0, 1, 2049)])
    assert fault.place == pytest.approx([0.31234], abs=1e-5)
