"""Random combinations of terms and walls, for particles that ignore each other."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.systems import NOISY, configure, custom, formula, started, within_error

N, END = 60_000, 0.04
_SIDES = st.sampled_from(["reflecting", "absorbing", {"reservoir": 0.7}])


@st.composite
def systems(draw):
    axes = "xyz"[: draw(st.integers(1, 3))]
    length = [draw(st.sampled_from([0.8, 1, 1.3])) for _ in axes]
    origin = [draw(st.sampled_from([0, -0.4, 2])) for _ in axes]
    boundary = {
        a: draw(st.just("periodic") | st.lists(_SIDES, min_size=2, max_size=2)) for a in axes
    }

    def wave():
        axis = draw(st.integers(0, len(axes) - 1))
        return (
            f"sin(2*pi*{axes[axis]}/{length[axis]} + {draw(st.sampled_from(['0', '1', '40*t']))})"
        )

    terms = {
        "diffusivity": draw(st.sampled_from(["0.5", f"0.6 + 0.2*{wave()}"])),
        "convention": draw(st.sampled_from(["ito", "stratonovich", "fick"])),
        "external_potential": draw(st.sampled_from([None, f"0.3*{wave()}"])),
        "drift": [draw(st.sampled_from(["0", "-1.5", f"2*{wave()}"])) for _ in axes],
    }
    shape = [(96, 48, 24)[len(axes) - 1]] * len(axes)
    start = formula(f"1.2 + cos(3*{axes[-1]})")
    return configure(
        custom(**terms), shape, length=length, origin=origin, boundary=boundary, initial=start, N=N
    )


def blocks(config, framework):
    """The mass in each half of the box along each axis."""
    solver = started(config, framework)
    solver.advance(END)
    halves = [size for n in solver.grid.shape for size in (2, n // 2)]
    mass = solver.density().reshape(halves) * solver.grid.cell_volume
    return mass.sum(axis=tuple(range(1, len(halves), 2)))


@settings(max_examples=12)
@given(systems())
def test_the_noisy_frameworks_lie_on_the_deterministic_solution(config):
    expected = blocks(config, "deterministic")
    for framework in NOISY:
        assert within_error(blocks(config, framework), expected, np.sqrt(expected / N)), framework
