"""Which solver a run gets, what is refused, and how a stored state reaches a later release."""

import dataclasses

import numpy as np
import pytest

from dkrun.errors import InputError, RunError
from dkrun.solvers import choice, state
from dkrun.solvers.choice import SOLVERS, choose
from scripts import abilities
from tests.systems import configure, custom, model_iii, model_iv, started


@pytest.mark.parametrize(
    ("model", "framework", "keys", "method"),
    [
        ("I", "dk", {}, "finite_volume"),
        ("II", "dk", {"scheme": "published"}, "published, finite_volume"),
        ("II", "deterministic", {"scheme": "lattice"}, "finite_volume"),
        ("II", "particles", {}, "cell counts"),
        (model_iii(8), "dk", {}, "finite_volume, implicit"),
        (model_iii(8), "dk", {"dt": 1e-6}, "finite_volume"),
        (model_iii(8), "deterministic", {}, "spectral, Chebyshev"),
        (model_iii(8), "deterministic", {"dt": 1e-6, "scheme": "spectral"}, "spectral"),
        (model_iii(8), "dk", {"scheme": "published"}, "published, spectral"),
        (model_iv(0.07), "dk", {}, "spectral"),
        (model_iv(0.07), "dk", {"scheme": "lattice"}, "lattice"),
        (model_iv(0.07), "particles", {"scheme": "published"}, "published, mesh"),
        (custom(), "deterministic", {"scheme": "spectral"}, "spectral"),
    ],
)
def test_each_stepper_has_its_own_name(model, framework, keys, method):
    assert choose(configure(model, [64, 64], **keys), framework).method == method


def without(monkeypatch, kind, **changes):
    monkeypatch.setattr(kind, "abilities", dataclasses.replace(kind.abilities, **changes))


def test_what_a_solver_does_not_declare_is_avoided_or_refused_by_name(monkeypatch):
    config = configure(model_iv(0.07), [64, 64])
    without(monkeypatch, choice.Spectral, terms={"diffusivity": ()})
    assert choose(config, "dk").method == "finite_volume"
    with pytest.raises(
        InputError, match=r"spectral does not take model.pair_potential. Use .*auto"
    ):
        choose(config.updated({"scheme": "spectral"}), "dk")


def test_a_variable_or_a_wall_that_a_solver_does_not_declare_is_named(monkeypatch):
    without(monkeypatch, choice.Lattice, terms={"diffusivity": ("rho",)}, walls=("periodic",))
    with pytest.raises(InputError, match=r"diffusivity that depends on x, or .*: reflecting"):
        choose(configure("I", [8], scheme="lattice"), "dk")


def test_an_unknown_scheme_falls_through_to_no_solver():
    with pytest.raises(InputError, match="scheme: magic"):
        choose(configure("I", [8]).model_copy(update={"scheme": "magic"}), "dk")


def test_the_manual_has_the_solvers_own_table():
    """`python -m scripts.abilities` rewrites it."""
    assert abilities.table() in abilities.PAGE.read_text(encoding="utf-8")
    assert len({kind.abilities.name for kind in SOLVERS}) == len(SOLVERS)


def test_an_older_state_is_upgraded_and_a_newer_or_foreign_one_refused(monkeypatch):
    solver = started(configure("I", [8]), "dk")
    solver.advance(0.01)
    stored = solver.state()

    later = started(configure("I", [8]), "dk", realization=1)
    later._state["tally"] = np.zeros(2)
    with pytest.raises(RunError, match="does not fit"):
        later.restore(stored)
    monkeypatch.setattr(
        state, "UPGRADES", [*state.UPGRADES, lambda s, _: s | {"tally": np.ones(2)}]
    )
    later.restore(stored)
    np.testing.assert_array_equal(later.density(), solver.density())
    assert later.state()["tally"].tolist() == [1, 1]

    newer = later.state()
    monkeypatch.undo()
    with pytest.raises(InputError, match="upgrade dkrun"):
        solver.restore(newer)
