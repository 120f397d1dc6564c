"""A run starts with the amounts that its config or its file gives, or says that it does not."""

import re

import numpy as np
import pytest

import dkrun
from dkrun.errors import InputError
from dkrun.runner.planning.plan import Plan
from dkrun.runner.planning.resume import continued_plan
from tests.runner.helpers import contents, differences, run, stop_early
from tests.systems import (
    FRAMEWORKS,
    NOISY,
    agrees,
    configure,
    custom,
    ensemble,
    finished,
    formula,
    integral,
    started,
)

EPIDEMIC = custom(species=["S", "I"], reactions={"S + I -> 2 I": 1})
DECAY = custom(species={"A": {"share": 1}, "B": {"share": 0}}, reactions={"A -> B": 0.1})
FILLED = [{"reservoir": 1}, "reflecting"]


def written(density, **others):
    return formula(density, amounts="as_written", **others)


def first_masses(config, folder, **changes):
    """Each series' masses at the start, with the axes (series, species)."""
    with finished(config, folder, **changes) as result:
        return np.array([series["species_mass"][0] for series in result.series])


def test_amounts_as_written_start_an_epidemic_that_grows_logistically(tmp_path, caplog):
    config = configure(EPIDEMIC, 4, length=2, initial=written({"S": 0.99, "I": 0.01}), end=3)
    assert first_masses(config, tmp_path) == pytest.approx(np.tile([1.98, 0.02], (3, 1)))
    assert "scaled" not in caplog.text
    with dkrun.open_result(tmp_path / "run.h5") as result:
        infected = result.series[2]["species_mass"][-1, 1]
    assert infected == pytest.approx(2 / (1 + 99 * np.exp(-3)), rel=2e-3)


@pytest.mark.parametrize(
    ("model", "density", "masses", "said"),
    [
        (EPIDEMIC, {"S": 0.99, "I": 0.01}, [0.5, 0.5], "S = 0.99, I = 0.01, but is scaled to"),
        (custom(species=["S", "I"]), {"S": 3, "I": 1}, [0.5, 0.5], "S = 3, I = 1, but is scaled"),
        (custom(species=["S", "I"]), {"S": 1}, [0.5, 0.5], "does not name I"),
        (EPIDEMIC, {"S": 3, "I": 3}, [0.5, 0.5], "S = 3, I = 3, but is scaled"),
        (
            {**EPIDEMIC, "species": {"S": {"share": 1}, "I": {}}},
            {"S": 1, "I": "0.01*(x < 0.25)"},
            [1, 0],
            "I has a share of 0, so it starts empty",
        ),
    ],
)
def test_scaling_keeps_its_numbers_and_names_the_other_way(
    model, density, masses, said, tmp_path, caplog
):
    config = configure(model, 4, initial=formula(density), framework="deterministic", end=0.01)
    assert first_masses(config, tmp_path)[0] == pytest.approx(masses)
    assert said in caplog.text
    assert "initial.amounts: as_written" in caplog.text


@pytest.mark.parametrize(
    ("model", "initial"),
    [
        (custom(species=["S", "I"]), formula({"S": 3, "I": "6*x"})),
        (custom(species=["S", "I"]), formula("5 + x")),
        (custom(species=["S", "I"], reactions={"I -> S": 1}), formula("exp(-x)")),
        (EPIDEMIC, formula({"S": 0.99, "I": 0.01}, amounts="scaled")),
    ],
)
def test_scaling_that_keeps_the_ratio_or_is_asked_for_gets_no_warning(
    model, initial, tmp_path, caplog
):
    config = configure(model, 4, initial=initial, framework="deterministic", end=0.01)
    assert first_masses(config, tmp_path)[0] == pytest.approx([0.5, 0.5])
    assert "scaled" not in caplog.text


def test_a_species_without_a_formula_starts_empty(tmp_path):
    config = configure(EPIDEMIC, 4, initial=written({"I": "2*(x < 0.25)"}), end=0.01)
    assert first_masses(config, tmp_path) == pytest.approx(np.tile([0, 0.5], (3, 1)))


@pytest.mark.parametrize(
    ("model", "initial", "cause"),
    [
        (DECAY, written({"A": 1}), "share"),
        (custom(), {"kind": "gaussian", "amounts": "as_written"}, "needs kind: formula or file"),
        (custom(), written(0), "no source or reservoir"),
        (custom(), written(1e-9), "particle"),
    ],
)
def test_amounts_that_cannot_be_meant_are_refused(model, initial, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        finished(configure(model, 4, initial=initial), tmp_path)


def slab_mass(t):
    """∫ρ dx in a unit slab with D = 1, which a reservoir of density 1 fills from one side."""
    k = np.pi * (np.arange(200) + 0.5)
    return 1 - np.sum(2 / k**2 * np.exp(-(k**2) * t))


@pytest.mark.parametrize("initial", [written(0), formula(0)])
def test_a_reservoir_fills_an_empty_box(initial):
    config = configure(custom(), 64, boundary=FILLED, initial=initial, end=0.1)
    assert not started(config, "deterministic").density().any()
    (mass,) = ensemble(config, "deterministic", 1, integral())
    assert mass == pytest.approx(slab_mass(0.1), rel=1e-3)


@pytest.mark.parametrize("framework", NOISY)
def test_a_source_fills_an_empty_box_with_a_poisson_number(framework):
    model = custom(0.01, reactions={"0 -> A": 3, "A -> 0": 1})
    config = configure(model, 4, length=2, initial=written(0), N=500, end=0.5)
    counts, mean = 500 * ensemble(config, framework, 400, integral()), -3000 * np.expm1(-0.5)
    assert agrees(counts, mean)
    assert agrees((counts - mean) ** 2, mean)
    assert not agrees((counts - mean) ** 2, 2 * mean)


@pytest.mark.parametrize("mass", [1 / 8, 250])
@pytest.mark.parametrize("framework", FRAMEWORKS)
def test_mass_m_is_the_same_system_as_unit_mass_with_m_times_the_particles(framework, mass):
    """With ρ = M·ρ′, the particles are M·N, and W, ρ and a pair's rate each gain a factor M.

    A small population that can grow takes shorter steps, and so draws other random numbers.
    """

    def system(M):
        model = custom(
            "0.1 + 0.02*rho/M",
            pair_potential="0.5/M*exp(-(r/0.1)**2)",
            reactions={"A -> 2 A": 1, "2 A -> A": "2/M"} if mass > 1 else {},
            parameters={"M": M},
        )
        initial = written("M*(1 + 0.5*cos(2*pi*x))")
        return configure(model, 32, initial=initial, N=round(5000 / M), end=0.05)

    (unit,), (other,) = (ensemble(system(M), framework, 1) for M in (1, mass))
    np.testing.assert_allclose(other / mass, unit, rtol=1e-6)


def test_a_tiny_population_grows_as_accurately_as_a_large_one():
    def growth(density):
        model = custom(reactions={"A -> 2 A": 1})
        config = configure(model, 64, initial=written(density), framework="deterministic", end=10)
        return ensemble(config, "deterministic", 1, integral())[0] / density

    assert growth(1e-9) == pytest.approx(growth(1), rel=1e-6)
    assert growth(1) == pytest.approx(np.exp(10), rel=1e-3)


@pytest.mark.parametrize(("N", "mass"), [(10**11, 1e-8), (1, 1000)])
def test_particles_are_stored_and_binned_by_their_number_and_not_by_n(N, mass):
    def positions(N, mass):
        model = custom(pair_potential=f"{0.1 / mass}*exp(-(r/0.01)**2)")
        config = configure(model, [8, 8], initial=written(mass), N=N, interactions="direct")
        solver = started(config, "particles")
        solver.advance(1e-4)
        return solver.positions()

    np.testing.assert_allclose(positions(N, mass), positions(1000, 1), atol=1e-9)


def test_formulas_can_name_the_particle_number_and_the_volume(tmp_path):
    model = custom(reactions={"A -> 0": "N/100*volume"})
    sweep = {"parameters": {"N": [10, 30]}}
    config = configure(model, [4, 4], length=[2, 3], framework="deterministic", sweep=sweep)
    with finished(config, tmp_path) as result:
        masses = [series["mass"][-1] for series in result.series]
    assert masses == pytest.approx(np.exp([-0.6, -1.8]), rel=2e-3)


def test_a_parameter_takes_precedence_over_the_volume():
    model = custom(reactions={"A -> 0": "volume"}, parameters={"volume": 0.5})
    (mass,) = ensemble(configure(model, 4, length=3), "deterministic", 1, integral())
    assert mass == pytest.approx(np.exp(-0.5), rel=2e-3)


def test_the_constant_n_is_refused_beside_a_species_of_that_name():
    def plankton(rate):
        return configure(custom(species=["N", "P"], reactions={"N + P -> 2 P": rate}), 4)

    assert plankton("1/(0.5 + rho_N)").N == 1000
    with pytest.raises(InputError, match="Write rho_N for the species' density"):
        plankton("1/(0.5 + N)")


def test_a_deterministic_run_needs_n_only_if_a_formula_does():
    assert configure(custom("1/volume"), 4, framework="deterministic", N=None).N is None
    with pytest.raises(InputError, match=r"\bN\b"):
        configure(custom("1/N"), 4, framework="deterministic", N=None)


@pytest.fixture(scope="module")
def stage_one(tmp_path_factory):
    """A result's path, and the masses with which each framework ends, about 0.905 and 0.095."""
    with finished(configure(DECAY, 4, N=5000), tmp_path_factory.mktemp("one")) as result:
        return result.path, np.array([series["species_mass"][-1] for series in result.series])


@pytest.mark.parametrize("order", [[0, 1], [1, 0]])
def test_a_start_from_a_result_keeps_its_composition(order, stage_one, tmp_path, caplog):
    path, ended = stage_one
    model = custom(species=["AB"[i] for i in order])
    config = configure(model, 4, N=5000, initial={"kind": "file", "path": path}, end=0.01)
    assert first_masses(config, tmp_path) == pytest.approx(ended[:, order], abs=1e-12)
    assert path.name not in "".join(r.message for r in caplog.records if r.levelname == "WARNING")


def test_shares_replace_the_composition_of_a_result_with_a_warning(stage_one, tmp_path, caplog):
    model = custom(species={"A": {"share": 0.3}, "B": {}})
    initial = {"kind": "file", "path": stage_one[0]}
    masses = first_masses(configure(model, 4, N=5000, initial=initial, end=0.01), tmp_path)
    assert masses == pytest.approx(np.tile([0.3, 0.7], (3, 1)))
    assert "but is scaled to the masses A = 0.3, B = 0.7" in caplog.text


@pytest.mark.parametrize("density", [[1, 2, 3, 6], [0, 0, 0, 0]])
def test_an_array_as_written_is_the_density_itself(density, tmp_path):
    np.save(path := tmp_path / "start.npy", density)
    initial = {"kind": "file", "path": path, "amounts": "as_written", "sampling": "quiet"}
    config = configure(custom(), 4, length=2, boundary=FILLED, initial=initial, end=0.01)
    with finished(config, tmp_path) as result:
        for series in result.series:
            assert series["density"][0] == pytest.approx(density, abs=5e-3)


@pytest.mark.parametrize("framework", ["particles", "dk", "deterministic"])
def test_a_swept_share_holds_along_a_branch_with_reactions(framework, tmp_path):
    model = custom(0.05, species={"A": {"share": 0.2}, "B": {}}, reactions={"A -> 0": 0.01})
    sweep = {"parameters": {"model.species.A.share": [0.2, 0.5, 0.8]}, "branches": ["up"]}
    config = configure(model, 16, framework=framework, N=2000, sweep=sweep, end=0.1)
    masses = first_masses(config, tmp_path)
    assert masses[:, 0] / masses.sum(axis=1) == pytest.approx([0.2, 0.5, 0.8], abs=1e-3)


def test_a_swept_share_that_a_file_overrides_is_warned_of(stage_one, tmp_path, caplog):
    sweep = {"parameters": {"model.species.A.share": [0.2, 0.9]}, "branches": ["down"]}
    model, initial = {**DECAY, "species": ["A", "B"]}, {"kind": "file", "path": stage_one[0]}
    config = configure(model, 4, framework="deterministic", initial=initial, sweep=sweep)
    masses = first_masses(config, tmp_path)
    assert masses[:, 0] == pytest.approx(np.exp([-0.2, -0.1]), rel=1e-3)
    assert "the swept share has no effect" in caplog.text


def test_a_lone_column_of_cell_centres_is_warned_of(tmp_path, caplog):
    (path := tmp_path / "start.txt").write_text("0.125\n0.375\n0.625\n0.875\n")
    initial = {"kind": "file", "path": path}
    finished(configure(custom(), 4, initial=initial, framework="deterministic"), tmp_path).close()
    assert "column of densities is missing" in caplog.text


@pytest.mark.parametrize("earlier_release", [False, True])
def test_resuming_warns_if_the_run_began_from_equal_shares(earlier_release, stage_one, caplog):
    initial = {"kind": "file", "path": stage_one[0]}
    config = configure(custom(species=["A", "B"]), 4, initial=initial)
    header = dict(Plan(config).header)
    if earlier_release:
        header["config"] = re.sub(r",\s+amounts: scaled", "", header["config"])
    continued_plan(header, config)
    assert ("mix two starts" in caplog.text) == earlier_release


@pytest.mark.usefixtures("short_slices")
def test_a_run_from_an_empty_box_resumes_with_the_same_bits(out, other):
    config = configure(custom(), 8, boundary=FILLED, initial=written(0), end=0.05, realizations=2)
    config = config.updated({"output.samples": 5, "output.snapshots": 3})
    stop_early(config, other, 3)
    run(config, other, resume=True)
    assert not differences(run(config, out), contents(other))
