"""Random combinations of terms and walls, for particles that do not feel each other."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.systems import NOISY, configure, custom, formula, started, within_error

N, END = 60_000, 0.04
_SIDES = st.sampled_from(["reflecting", "absorbing", {"reservoir": 0.7}])
_ANY = st.just("periodic") | st.lists(_SIDES, min_size=2, max_size=2)


@st.composite
def systems(draw):
    axes = "xyz"[: draw(st.integers(1, 3))]
    length = [draw(st.sampled_from([0.8, 1, 1.3])) for _ in axes]
    origin = [draw(st.sampled_from([0, -0.4, 2])) for _ in axes]
    kinds = draw(st.sampled_from([st.just("periodic"), st.just(["reflecting"] * 2), *[_ANY] * 2]))
    boundary = {axis: draw(kinds) for axis in axes}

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
    closed = all(sides in ("periodic", ["reflecting"] * 2) for sides in boundary.values())
    other = {"share": 0.5, "diffusivity": 0.3}
    if closed and len(axes) < 3 and draw(st.booleans()):
        other |= {"speed": f"3 + {wave()}", "tumble_rate": 10}
    if all(sides == "periodic" for sides in boundary.values()) and draw(st.booleans()):
        other |= {"levy": {"index": 1.2, "coefficient": 0.5}}
    if len(other) > 2 or draw(st.booleans()):
        reactions = {
            "A -> B": f"6 + 5*{wave()}",
            "B -> 2 A": 4,
            "0 -> B": "2 + sin(3*x)",
            "A -> 0": 3,
        }
        terms |= {"species": {"A": {}, "B": other}, "reactions": reactions}
    shape = [(96, 48, 24)[len(axes) - 1]] * len(axes)
    start = formula(f"1.2 + cos(3*{axes[-1]})")
    return configure(
        custom(**terms), shape, length=length, origin=origin, boundary=boundary, initial=start, N=N
    )


def blocks(config, framework):
    """Each species' mass in each half of the box along each axis."""
    solver = started(config, framework)
    solver.advance(END)
    halves = [size for n in solver.grid.shape for size in (2, n // 2)]
    mass = solver.densities().reshape(-1, *halves) * solver.grid.cell_volume
    return mass.sum(axis=tuple(range(2, len(halves) + 1, 2)))


@settings(max_examples=12)
@given(systems())
def test_the_noisy_frameworks_lie_on_the_deterministic_solution(config):
    expected = blocks(config, "deterministic")
    for framework in NOISY:
        count = 20 * N if framework == "dk" else N  # Gaussian reactions need full cells.
        found = blocks(config.updated({"N": count}), framework)
        assert within_error(found, expected, np.sqrt(expected / count)), framework
