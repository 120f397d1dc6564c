"""dkrun against itself, over every term and every solver that declares it."""

import numpy as np
import pytest

import dkrun
from dkrun.config.terms import DENSITIES, FORMULAS, VARIABLES
from dkrun.config.timeline import build_timeline
from dkrun.solvers import choice
from dkrun.starts.profiles import initial_state
from tests.solvers.terms import (
    METHODS,
    UNITS,
    Frame,
    example,
    outcome,
    system,
    takes,
)
from tests.systems import SIGMAS

#: Two runs with other steps may differ by this share, which is what dt: auto aims for.
STEP_ERROR = 0.01
MIRRORS = ("reflecting",) * 2
STEP = "1 + 0.1*cos(2*pi*{x}) + 0.05*({x} < 0.5) + 0.05*cos(2*pi*{y}/0.75)"
#: Where copies of the physics would most likely disagree: a model, and the rest of its config.
BASES = {
    "smooth": ({"diffusivity": "0.2"}, {}),
    "decaying": ({"diffusivity": "0.2", "reactions": {"2 A -> A": "1"}}, {}),
    "kernel": (example("kernel", ()), {}),
    "jump in U": (
        {"diffusivity": "1", "external_potential": "1.5*({x} > 0.5)"},
        {"walls": MIRRORS, "end": 0.1},
    ),
    "jump in D": ({"diffusivity": "0.2 + ({x} > 0.5)"}, {"walls": MIRRORS}),
    "jump in Fick's D": (
        {"diffusivity": "0.2 + ({x} > 0.5)", "convention": "fick"},
        {"walls": MIRRORS},
    ),
    "stiff D": ({"diffusivity": "0.1*{rho}**4"}, {"start": STEP, "end": 0.1}),
    "stiff ratio": (
        {
            "species": {
                "a": {"diffusivity": "0.3*(2*{rho_a}/{rho})**4"},
                "b": {"diffusivity": "0.1"},
            }
        },
        {"start": STEP, "end": 0.1},
    ),
    "backward D": ({"diffusivity": "exp(-2*{rho})"}, {"end": 0.005}),
    "strong drift": ({"diffusivity": "0.01", "drift": ("0.5", "0")}, {"end": 0.02}),
    "open walls": ({"diffusivity": "0.5", "drift": ("1", "0")}, {"walls": (2.0, "absorbing")}),
}
#: Particles take thousands of steps on most of these bases.
SLOW = pytest.mark.validate


def test_every_solver_takes_a_base_and_each_of_its_terms():
    for method in METHODS:
        assert any(takes(method, base, **keys) for base, keys in BASES.values())
        assert all(takes(method, with_term(method, key)) for key in method.terms)


def test_every_term_has_its_units():
    declared = {key for method in METHODS for key in method.terms}
    assert UNITS.keys() == {*FORMULAS, "reactions"}
    assert declared == {*VARIABLES, "reactions", "species"}


def weak_terms(method, base):
    """The base with each term of the method at 1e-9: as a function of x and t, and of ρ."""
    for key in method.terms.keys() & UNITS.keys():
        variables = set(method.terms[key])
        for some in variables - set(DENSITIES), variables & set(DENSITIES):
            if some or not variables:
                yield f"{key} of {sorted(some)}", example(key, sorted(some), 1e-9, **base)


@pytest.mark.parametrize(
    ("method", "name"),
    [
        pytest.param(
            method, name, id=f"{method}-{name}", marks=[SLOW] * (method.framework == "particles")
        )
        for method in METHODS
        for name, (base, keys) in BASES.items()
        if takes(method, base, **keys)
        and not ("jump in" in name and name != "jump in D" and method.solver.pointwise_forces)
    ],
)
def test_a_term_too_weak_to_matter_changes_neither_the_result_nor_the_warnings(
    method, name, tmp_path
):
    base, keys = BASES[name]
    if (name, method.framework) == ("jump in D", "particles"):  # Their steps are very short there.
        keys = keys | {"end": 0.002}
    without, differing = outcome(method, system(method, base, **keys), tmp_path), []
    for label, terms in sorted(weak_terms(method, base), key=lambda pair: pair[0]):
        if takes(method, terms, **keys):
            found = outcome(method, system(method, terms, **keys), tmp_path)
            # Any kernel or pair potential, however weak, is checked against the grid.
            changed = found.warnings ^ without.warnings
            warnings = {w for w in changed if "range R" not in w and "too coarse to show" not in w}
            if warnings or not found.agrees(without, STEP_ERROR):
                differing.append((label, warnings, np.abs(found.density - without.density).max()))
    assert not differing


def with_term(method, key, size=1.0):
    """A model in which this term matters, and depends on all that the method allows."""
    base = {"diffusivity": "0.2"}
    if "reactions" in method.terms and not takes(method, base):  # It needs a reaction.
        base |= {"species": {"a": {}}, "reactions": {"0 -> a": "1"}}
    return example(key, method.terms[key], size, **base)


PAIRS = [
    pytest.param(method, key, id=f"{method}-{key}") for method in METHODS for key in method.terms
]


@pytest.mark.parametrize(("method", "key"), PAIRS)
def test_other_units_origins_and_axes_give_the_same_physics(method, key, tmp_path):
    terms = with_term(method, key)
    open_walls = (
        "reservoir" in method.solver.abilities.walls and not {"speed", "levy"} & terms.keys()
    )
    for walls in [("periodic",) * 2] + [(2.0, "absorbing")] * open_walls:
        plain = outcome(method, system(method, terms, walls=walls), tmp_path)
        for frame, same_noise in (
            (Frame(metre=2.0**-12, second=2.0**9), True),
            (Frame(origin=(-3.25, 40.0)), True),
            (Frame(mirrored=True), False),
            (Frame(swapped=True), False),
        ):
            found = outcome(method, system(method, terms, frame, walls), tmp_path, frame)
            assert found.warnings == plain.warnings, frame
            assert found.agrees(plain, 1e-3), frame
            if same_noise and method.framework == "dk" and not method.solver.whole_particles:
                noise = plain.per_cell**-0.5
                assert np.abs(found.density - plain.density).max() < 0.05 * noise, frame


@pytest.mark.parametrize(
    ("method", "key"),
    [pytest.param(*p.values, id=p.id, marks=[SLOW] * ("-particles" in p.id)) for p in PAIRS],
)
def test_the_result_does_not_depend_on_the_number_of_samples(method, key, monkeypatch):
    """The terms are three times as strong as elsewhere, and act for long enough to matter."""
    monkeypatch.setattr(choice, "SOLVERS", (method.solver,))
    config, found = system(method, with_term(method, key, 3), end=0.1), []
    config = config.updated({"N": 10**5} if method.framework == "particles" else {})
    for samples in 3, 30, 1000:
        changed = config.updated({"output.samples": samples})
        solver = choice.make_solver(changed, method.framework)
        solver.start(initial_state(changed, method.framework), 0, samples)
        for time in build_timeline(changed).samples:
            solver.advance(time)
        found.append(solver.density())
    # Over half of the box, the particles' shot noise is below 1%.
    parts = np.s_[:8], np.s_[4:12], np.s_[:, :4], np.s_[:, 2:6]
    halves = np.array([[rho[part].mean() for part in parts] for rho in found]) / np.mean(found)
    noise = (
        0 if method.framework == "deterministic" else 2 / np.sqrt(config.N * np.mean(found) * 0.75)
    )
    assert np.ptp(halves, axis=0).max() < STEP_ERROR + SIGMAS * noise
    if noise < 1e-4:
        assert np.ptp(found, axis=0).max() < STEP_ERROR * np.max(found)


def split(terms):
    """The same model with two identical species."""
    reactions = {
        text.replace(old, new): rate
        for text, rate in terms.get("reactions", {}).items()
        for old in [next(iter(terms.get("species", "A")))]
        for new in "uv"
    }
    if "0 -> u" in reactions:
        reactions |= {"0 -> u": "0.3", "0 -> v": "0.7"}
    species = {"species": {"u": {"share": 0.3}, "v": {"share": 0.7}}}
    return terms | species | ({"reactions": reactions} if reactions else {})


@pytest.mark.parametrize(("method", "key"), [p for p in PAIRS if p.values[1] != "species"])
def test_a_species_that_is_split_or_called_by_name_gives_the_same_total(method, key, tmp_path):
    terms = with_term(method, key)
    config = system(method, terms)
    plain, name = outcome(method, config, tmp_path), next(iter(terms.get("species", "A")))
    text = config.to_yaml().replace("(rho*", f"(rho_{name}*").replace("(rho_G*", f"(rho_G_{name}*")
    (tmp_path / "named.yaml").write_text(text)
    named = outcome(method, dkrun.load_config(tmp_path / "named.yaml"), tmp_path)
    np.testing.assert_array_equal(named.density, plain.density)
    if "species" in method.terms:
        halves = outcome(method, system(method, split(terms)), tmp_path)
        assert halves.warnings == plain.warnings
        assert halves.agrees(plain, STEP_ERROR)


@pytest.mark.parametrize(
    ("method", "key"),
    [p for p in PAIRS if p.values[1] in UNITS and p.values[1] not in ("kernel", "diffusivity")],
)
def test_a_branch_through_zero_agrees_with_one_through_next_to_nothing(method, key, tmp_path):
    """Where there can be species, one of them keeps the term while the other's passes zero."""
    terms = with_term(method, key)
    scaled = times_parameter(terms[key])
    if "species" in method.terms and key != "reactions":
        terms = split(terms)
        terms["species"]["v"][key] = scaled
    else:
        terms[key] = scaled
    found = []
    for least in 0, 1e-9:
        sweep = {"parameters": {"model.parameters.p": [least, 5]}, "branches": ["up"]}
        config = system(method, terms | {"parameters": {"p": 1}}, end=0.02, sweep=sweep)
        found.append(outcome(method, config, tmp_path))
    assert found[0].agrees(found[1], STEP_ERROR)


def times_parameter(value):
    if isinstance(value, dict):
        return {k: times_parameter(v) if isinstance(v, str) else v for k, v in value.items()}
    return tuple(map(times_parameter, value)) if isinstance(value, tuple) else f"p*({value})"
