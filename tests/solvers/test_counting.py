"""The mass of a region changes by what crosses its edges, in every solver that counts."""

import numpy as np
import pytest

from dkrun.errors import InputError
from dkrun.solvers.choice import choose
from tests.systems import (
    FRAMEWORKS,
    configure,
    custom,
    formula,
    mixture,
    model_iii,
    model_iv,
    started,
)

SWIRL = ["2*sin(2*pi*y)", "cos(x) + 1"]
OPEN = [{"reservoir": 2}, "absorbing"]
#: For each case: the model, the shape, and other keys.
CASES = {
    "free": (custom("0.5"), [16], {}),
    "long steps": (custom("300", drift=["900"]), [8], {"only": ["particles"]}),
    "varying D": (custom("0.3 + 0.2*sin(3*x)", drift=["2"]), [12], {"boundary": "reflecting"}),
    "local D": (custom("0.1 + 0.1*rho"), [10, 6], {"length": [2, 1], "origin": [-1, 3]}),
    "changing force": (custom("0.2", external_potential="sin(2*pi*x)*cos(9*t)"), [16], {}),
    "flow": (custom("0.2", drift=SWIRL), [8, 12], {"length": [1.5, 1]}),
    "reservoir": (custom("0.5", drift=["1"]), [12], {"boundary": [OPEN]}),
    "open corners": (custom("0.3"), [6, 8], {"boundary": [OPEN, OPEN[::-1]]}),
    "channel": (
        custom("0.2", drift=["1", "2", "-1"]),
        [4, 6, 5],
        {"boundary": ["periodic", OPEN[::-1], "reflecting"], "length": [1, 2, 0.7]},
    ),
    "soft cores": (model_iv(0.1), [24, 24], {"end": 0.002}),
    "smoothed D": (model_iii(2), [20, 24], {"end": 0.005}),
    "ions": (
        mixture({"pair_potential": "exp(-(r/0.1)**2)"}, A={"drift": ["3"]}, B={"drift": ["-1"]}),
        [32],
        {},
    ),
    "tumblers": (custom("0.01", speed="2", tumble_rate="3"), [16], {"boundary": "reflecting"}),
    "swimmers": (
        custom("0.02", speed="2/(1 + rho)", rotational_diffusivity="2", drift=SWIRL),
        [8, 10],
        {"boundary": ["periodic", "reflecting"]},
    ),
    "published": (custom("0.2 + 0.1*x"), [16], {"scheme": "published", "boundary": "reflecting"}),
    "threads": (custom("1e-4", drift=["1", "0"]), [400, 320], {"N": 130_000, "end": 0.01}),
}
RUNS = [
    (name, framework)
    for name, (_, _, keys) in CASES.items()
    for framework in keys.get("only", FRAMEWORKS)
    if not (framework == "lattice" and "scheme" in keys)
]


def case(name, output=None):
    model, shape, keys = CASES[name]
    keys = {"end": 0.1, "N": 3000, **{key: value for key, value in keys.items() if key != "only"}}
    start = formula("1.2 + sin(5*x)")
    return configure(model, shape, initial=start, output=output or {}, **keys)


def with_every_plane(name, **more):
    """The case with a current across each layer of faces, or the first and last few of them."""
    grid = choose(case(name), "deterministic").equation.grid
    planes = {
        f"{x}{i}": {"across": {x: float(edges[i])}}
        for x, edges in zip("xyz", grid.edges(), strict=False)
        for i in (0, 1, len(edges) // 2, len(edges) - 1)
    }
    return case(name, {"currents": planes | more, "measure": ["flux"]}), grid


def transported(solver, config):
    return dict(zip(sorted(config.output.currents), solver.transported(), strict=True))


@pytest.mark.parametrize(("name", "framework"), RUNS)
def test_each_cell_and_each_slab_gains_what_crosses_its_faces(name, framework):
    config, grid = with_every_plane(name)
    solver = started(config, framework, threads=2)
    before = solver.densities()
    solver.advance(config.time.end)
    gain, counts = (solver.densities() - before) * grid.cell_volume, solver.face_counts
    assert np.abs(gain).sum() > 1e-4

    net = np.zeros(gain.shape)
    for s, axis in np.ndindex(len(gain), grid.dimension):
        for low, sign in (0, 1), (1, -1):
            for cell in np.ndindex(grid.shape) if grid.size < 200 else [(0,) * grid.dimension]:
                faces = np.zeros(np.add(grid.shape, np.arange(grid.dimension) == axis))
                faces[tuple(np.add(cell, low * (np.arange(grid.dimension) == axis)))] = 1
                weights = counts.weights(np.moveaxis(faces, axis, 0), axis)
                net[s, *cell] += sign * weights @ counts.crossed[s, axis]
    looked_at = np.s_[:] if grid.size < 200 else np.s_[:, *(0,) * grid.dimension]
    np.testing.assert_allclose(net[looked_at], gain[looked_at], atol=1e-13)

    found = transported(solver, config)
    through_walls = sum(
        found[f"{x}0"] - found[f"{x}{n}"] for x, n in zip("xyz", grid.shape, strict=False)
    )
    assert through_walls == pytest.approx(gain.sum(), abs=1e-12)
    for axis, x in enumerate("xyz"[: grid.dimension]):
        if not any(w.is_open for a, p in enumerate(solver.equation.walls) for w in p if a != axis):
            middle = (grid.shape[axis] + 1) // 2
            slab = gain.take(range(1, middle), axis + 1).sum()
            assert found[f"{x}1"] - found[f"{x}{middle}"] == pytest.approx(slab, abs=1e-12)


@pytest.mark.parametrize(
    ("name", "framework"), [run for run in RUNS if run not in (("ions", "dk"), ("ions", "lattice"))]
)
def test_counting_across_a_plane_changes_no_bit_of_the_state(name, framework):
    """Noisy fields of driven ions are left out, as counting takes their own potential off."""
    plain = case(name).updated(
        {"time.dt": 1e-5, "time.end": 2e-4, "scheme": CASES[name][2].get("scheme", "finite_volume")}
    )
    plane = {"across": {"x": plain.grid.origin[0] + 0.5 if plain.grid.origin else 0.5}}
    solvers = [started(c, framework) for c in (plain, plain.updated({"output.currents.J": plane}))]
    for solver in solvers:
        solver.advance(plain.time.end)
    np.testing.assert_array_equal(*(solver.density() for solver in solvers))


@pytest.mark.parametrize("framework", FRAMEWORKS)
@pytest.mark.parametrize("name", ["flow", "open corners", "swimmers", "ions"])
def test_a_restored_solver_counts_on_with_the_same_bits(name, framework):
    along = ["x*cos(7*t)", "1"][: len(CASES[name][1])]
    config, _ = with_every_plane(name, work={"along": along})
    whole, first, second = (started(config, framework) for _ in range(3))
    whole.advance(0.05)
    first.advance(0.05, max_steps=3)
    second.advance(0.01)
    second.restore(first.state())
    second.advance(0.05)
    np.testing.assert_array_equal(second.transported(), whole.transported())
    np.testing.assert_array_equal(second.integrated_flux(), whole.integrated_flux())


@pytest.mark.parametrize("framework", FRAMEWORKS)
def test_the_current_along_a_gradient_is_the_change_of_its_potential(framework):
    currents = {"one": ["1", "0"], "spread": ["2*x", "2*(y - 1)"], "none": ["0", "0"]}
    config = configure(
        custom("0.3", drift=SWIRL),
        [8, 12],
        boundary="reflecting",
        origin=[-1, 2],
        length=[2, 1],
        end=0.2,
        output={"currents": currents},
    )
    solver = started(config, framework)

    def moments():
        if (x := solver.positions()) is not None:
            return np.array([x[:, 0].mean(), (x[:, 0] ** 2 + (x[:, 1] - 1) ** 2).mean()])
        x, y = solver.grid.coordinates().values()
        mass = solver.density() * solver.grid.cell_volume
        return np.array([(x * mass).sum(), ((x**2 + (y - 1) ** 2) * mass).sum()])

    before = moments()
    solver.advance(0.2)
    np.testing.assert_allclose(solver.transported(), [0, *(moments() - before)], atol=1e-12)


@pytest.mark.parametrize("framework", FRAMEWORKS)
def test_species_that_turn_into_each_other_share_out_the_whole_current(framework):
    model = mixture({"reactions": {"A -> B": "3", "B -> A": "x"}}, A={"drift": ["2"]}, B={})
    currents = {str(s): {"across": {"x": 0.5}, "species": s} for s in ("A", "B", None)}
    currents["whole"] = currents.pop("None")
    config = configure(model, [8], boundary="reflecting", end=0.2, output={"currents": currents})
    solver = started(config, framework)
    before = solver.density()[4:].sum() / 8
    solver.advance(0.2)
    A, B, whole = solver.transported()
    assert pytest.approx(whole, abs=1e-13) == A + B
    assert whole == pytest.approx(solver.density()[4:].sum() / 8 - before, abs=1e-12)
    assert abs(A - B) > 0.01


def test_auto_passes_over_the_solvers_that_cannot_count():
    def method(model, framework, **output):
        return choose(configure(model, [32, 32], output=output), framework).method

    along = {"currents": {"J": [1, 0]}}
    assert method(model_iv(0.1), "dk") == "spectral"
    assert method(model_iv(0.1), "dk", **along) == "finite_volume"
    assert method(model_iii(2), "deterministic", measure="flux") == "finite_volume"
    assert method(model_iii(2), "dk", **along) == "finite_volume, implicit"
    assert method(model_iii(2), "dk", currents={"J": ["t", 0]}) == "finite_volume"


@pytest.mark.parametrize(
    ("model", "keys", "message"),
    [
        (model_iv(0.1), {"scheme": "spectral"}, "does not take {}. Use scheme: auto or"),
        (model_iv(0.1), {"scheme": "published"}, "does not take {}. Use scheme: auto or"),
        (custom(levy={"index": 1, "coefficient": 1}), {}, "{} cannot be measured under model.levy"),
    ],
)
def test_what_cannot_be_counted_is_refused_by_name(model, keys, message):
    for key, output in (
        ("output.currents", {"currents": {"J": [1, 0]}}),
        ("output.measure: flux", {"measure": "flux"}),
    ):
        with pytest.raises(InputError, match=message.format(key)):
            choose(configure(model, [32, 32], output=output, **keys), "dk")
