"""The msd where particles come, go or change species."""

import contextlib

import numpy as np
import pytest

import dkrun
from dkrun.models.building import build_equation
from dkrun.theory.displacement import survivors_displacement
from tests.systems import WRONG, agrees, configure, custom, finished, started

OUTPUT = {"measure": ["msd"], "samples": 5, "snapshots": 5}


def tracked(model, **keys):
    return configure(model, [4], **{"framework": "particles", "output": OUTPUT} | keys)


def final_squares(config):
    """In a random order, as blocks of them give the error."""
    solver = started(config, "particles")
    solver.advance(config.time.end)
    return np.random.default_rng(1).permutation(solver.square_displacements())


def test_a_particle_is_followed_through_a_change_of_species_and_its_offspring_are_not():
    """It spends (1 − e^(−kt))/k of the time as A. The box is far smaller than its path."""
    species = {"A": {"share": 1, "diffusivity": 0.2}, "B": {"share": 0, "diffusivity": 1}}
    reactions = {"A -> B": 2, "A -> 2 A": 1, "B -> 2 B": 1, "0 -> B": 1}
    squares = final_squares(
        tracked(custom(species=species, reactions=reactions), N=20_000, length=0.3)
    )
    as_A = -np.expm1(-2) / 2
    expected = 2 * (0.2 * as_A + 1 - as_A)
    assert len(squares) == 20_000
    assert agrees(squares, expected)
    assert not agrees(squares, WRONG**2 * expected)


@pytest.mark.parametrize("wall", ["absorbing", {"reservoir": 2}])
def test_the_survivors_between_open_walls(wall):
    """Their propagator is Σ 2·sin(nπx)·sin(nπx₀)·exp(−n²π²Dt)."""
    x, n, t = (np.arange(500) + 0.5) / 500, np.arange(1, 30)[:, None], 0.05
    modes = np.sin(n * np.pi * x)
    paths = modes.T @ (np.exp(-((n * np.pi) ** 2) * t) * modes)
    expected = np.average(np.subtract.outer(x, x) ** 2, weights=paths)
    squares = final_squares(tracked(custom(), N=20_000, end=t, boundary={"x": [wall, wall]}))
    assert agrees(squares, expected)
    assert not agrees(squares, WRONG * expected)


def test_the_stored_ids_and_images_give_the_same_msd(tmp_path):
    reactions = {"A -> B": 2, "A + B -> 0": 1, "B -> 2 B": 1, "0 -> A": 1}
    config = tracked(custom(species=["A", "B"], reactions=reactions), N=300)
    with finished(config, tmp_path) as result:
        series = result["particles"]
        ids, x = series["particle_id"], (series["positions"] + series["images"])[..., 0]
        original = np.isin(ids, ids[0][ids[0] >= 0])
        squares = np.where(original, x - x[0][ids * original], np.nan) ** 2
        np.testing.assert_allclose(series["msd"], np.nanmean(squares, axis=1))
        np.testing.assert_array_equal(series["msd_count"], original.sum(axis=1))
        assert result.summary()[0]["msd"] == pytest.approx(series["msd"][2:].mean())


def test_realizations_are_weighted_by_their_survivors(tmp_path):
    config = tracked(custom(reactions={"A -> 0": 1}), N=3, realizations=12)
    each = []
    for realization in range(12):
        solver = started(config, "particles", realization=realization)
        for time in np.linspace(0, 1, 5):
            solver.advance(time)
        each.append(solver.square_displacements())
    assert {0, 1, 2} <= set(map(len, each))
    with finished(config, tmp_path) as result:
        assert result["particles"]["msd"][-1] == pytest.approx(np.concatenate(each).mean())
        assert result["particles"]["msd_count"][-1] == pytest.approx(sum(map(len, each)) / 12)


@pytest.mark.parametrize("starts_empty", [False, True])
def test_there_is_no_msd_where_none_is_left(tmp_path, starts_empty):
    config = tracked(custom(reactions={"A -> 0": 7, "0 -> A": 7}), N=20, end=2)
    if starts_empty:
        np.save(tmp_path / "trace.npy", np.full(4, 1e-9))
        config = config.updated({"initial": {"kind": "file", "path": tmp_path / "trace.npy"}})
    with finished(config, tmp_path) as result:
        series = result["particles"]
        assert series["mass"][-1] > 0 == series["msd_count"][-1]
        np.testing.assert_array_equal(np.isnan(series["msd"]), series["msd_count"] == 0)
        assert result.summary()[0]["msd"] is None
        assert ("starts with none" if starts_empty else "none is left") in series.attrs["warnings"]
        assert "front" not in series.attrs["warnings"]
    refused = pytest.raises(dkrun.InputError, match="kind msd does not fit")
    with refused if starts_empty else contextlib.nullcontext():
        dkrun.plot(tmp_path / "run.h5", output=tmp_path / "msd.png", kind="msd", dpi=40)


SLOW, FAST, SWIMS = {"diffusivity": 1}, {"diffusivity": 3}, {"speed": 5, "tumble_rate": 1}


def two(A, B, reactions, masses, **keys):
    species = {
        name: terms | {"share": m} for name, terms, m in zip("AB", (A, B), masses, strict=True)
    }
    return tracked(custom(species=species, reactions=reactions), N=10_000, **keys)


def theory(config, masses):
    return survivors_displacement(build_equation(config), np.array(masses), np.ones(1))


@pytest.mark.parametrize(
    ("A", "B", "reactions", "masses"),
    [
        (SLOW, FAST, {"A -> 2 A": 1}, (3, 1)),
        (SLOW, FAST, {"A -> A + B": 1, "B -> 0": 1}, (1, 0)),
        (SLOW, SLOW, {"A + B -> 2 B": 2}, (3, 1)),
        (SLOW, SLOW, {"A -> B": 1, "B -> 0": "t"}, (1, 0)),
        (SWIMS, FAST, {"A -> 0": 1, "A -> 2 A": 1}, (1, 0)),
    ],
)
def test_the_theory_holds_where_it_is_given(A, B, reactions, masses):
    config = two(A, B, reactions, masses)
    squares, (expected,) = final_squares(config), theory(config, masses)
    assert agrees(squares, expected)
    assert not agrees(squares, WRONG**2 * expected)


@pytest.mark.parametrize(
    ("A", "B", "reactions", "masses", "walls"),
    [
        (SLOW, FAST, {"A -> B": 1}, (1, 0), None),
        (SLOW, FAST, {"B -> 0": 1}, (1, 1), None),
        (SWIMS, SWIMS, {"A -> B": 1}, (1, 0), None),
        (SLOW, SLOW, {"A -> 0": "x"}, (1, 0), None),
        (SLOW, SLOW, {"A + B -> 0": 1}, (1, 1), None),
        (SLOW, SLOW, {"A -> B": "x", "B -> 0": 1}, (1, 0), None),
        (SLOW, SLOW, {}, (1, 1), "absorbing"),
    ],
)
def test_there_is_no_theory_where_paths_are_selected_or_changed(A, B, reactions, masses, walls):
    assert theory(two(A, B, reactions, masses, boundary=walls), masses) is None
