"""Species and reactions from the config to the result file."""

import csv
import io
import re

import numpy as np
import pytest

import dkrun
from dkrun.errors import InputError
from dkrun.storage.export import export_table
from tests.systems import NOISY, configure, custom, finished, formula, mixture, started

HUNT = mixture(
    {
        "diffusivity": 0.05,
        "kernel": "r < 0.25",
        "reactions": {"prey -> 2 prey": 1, "prey + fox -> 2 fox": 3, "fox -> 0": 1},
    },
    prey={"share": 0.7, "pair_potential": {"fox": "0.1*exp(-(r/0.2)**2)"}},
    fox={"share": 0.3, "diffusivity": "0.05*exp(-rho_G_prey)"},
)


def hunt(**keys):
    output = {"snapshots": 3, "samples": 5, "observe": {"foxes": {"of": 1, "species": "fox"}}}
    return configure(HUNT, [16, 20], length=[1, 1.2], end=0.3, N=600, output=output, **keys)


def test_the_species_datasets_add_up_to_the_totals(tmp_path):
    with finished(hunt(), tmp_path) as result:
        for series in result.series:
            assert series["species"].tolist() == ["prey", "fox"]
            np.testing.assert_allclose(series["species_mass"][0], [0.7, 0.3])
            for name, axis in ("density", 1), ("mass", 1), ("mean_density", 0):
                np.testing.assert_allclose(series[f"species_{name}"].sum(axis), series[name])
            total = series["partial_structure_function"].sum(axis=(0, 1))
            np.testing.assert_allclose(total, series["structure_function"], rtol=1e-6)
            np.testing.assert_allclose(series["observed_foxes"][0], series["species_mass"][:, 1])
        kinds = result["particles"]["particle_species"]
        np.testing.assert_allclose(
            (kinds == 1).sum(axis=1) / 600, result["particles"]["species_mass"][::2, 1]
        )
        assert np.array_equal(np.isnan(kinds), np.isnan(result["particles"]["positions"][..., 0]))
        assert result.to_xarray().sel(species="fox", other_species="prey").sizes["framework"] == 3
    for kind in "density", "profile", "structure", "growth", "mass", "animation":
        dkrun.plot(
            tmp_path / "run.h5",
            output=tmp_path / ("a.gif" if kind == "animation" else "a.png"),
            kind=kind,
            dpi=40,
        )


def test_nothing_rescales_the_mass_from_a_file_or_along_a_branch(tmp_path):
    sweep = {"parameters": {"seed": [1, 2]}, "branches": "up"}
    start = {"kind": "file", "path": tmp_path / "run.h5"}
    with (
        finished(hunt(), tmp_path) as first,
        finished(hunt(sweep=sweep), tmp_path, "up") as branch,
        finished(hunt(initial=start), tmp_path, "on") as then,
    ):
        pairs = [(first[name], then[name]) for name in first] + [
            branch.select(name) for name in first
        ]
        for before, after in pairs:
            assert abs(before["mass"][-1] - 1) > 0.01
            np.testing.assert_allclose(
                after["species_density"][0], before["species_density"][-1], atol=1e-12
            )


def test_a_share_can_be_swept_also_along_a_branch(tmp_path):
    sweep = {"parameters": {"model.species.a.share": [0, 0.25]}, "branches": "up"}
    config = configure(
        mixture(a=None, A=None), [8], end=0.01, sweep=sweep, initial=formula({"A": "x"})
    )
    with finished(config, tmp_path) as result:
        for series in result.series:
            share = series.values["model.species.a.share"]
            np.testing.assert_allclose(series["species_mass"][-1], [share, 1 - share])


def test_extinction_is_a_result(tmp_path):
    output = {"measure": ["clusters", "correlation"], "observe": {"centre": "x"}}
    config = configure(custom(reactions={"A -> 0": 30}), [8, 8], N=5, realizations=2, output=output)
    with finished(config, tmp_path) as result:
        assert result.status == "complete"
        assert result["particles"]["mass"][-1] == result["dk"]["mass"][-1] == 0
    for kind in "density", "profile", "structure", "mass", "peak":
        dkrun.plot(tmp_path / "run.h5", output=tmp_path / "a.png", kind=kind, dpi=40)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"model.reactions.prey + wolf -> 0": 1}, "prey + wolf -> 0: there is no species 'wolf'"),
        ({"model.reactions.prey <-> fox": 1}, "needs two rates"),
        ({"model.reactions.prey fox": 1}, "write one arrow"),
        ({"model.reactions.-1 prey -> fox": 1}, "cannot read '-1 prey'"),
        ({"model.reactions.4 fox -> 0": 1}, "more than 3 reactants"),
        (
            {"model.reactions.fox -> 0": "rho_wolf"},
            "fox -> 0: in the formula 'rho_wolf': unknown name",
        ),
        (
            {"model.species.fox.pair_potential": {"pray": "r < 0.1"}},
            "pair_potential.pray: there is no such species",
        ),
        ({"model.species.fox.kernel": "r < 0.1"}, "one kernel for the whole model"),
        ({"output.observe.foxes.species": "wolf"}, "there is no species 'wolf'"),
        ({"model.reactions.fox -> 0": "x - 0.5"}, "is negative at x = "),
        ({"scheme": "spectral"}, "does not take model.species"),
    ],
)
def test_a_bad_mixture_is_refused_with_the_place_and_the_cause(change, message, tmp_path):
    with pytest.raises(InputError, match=re.escape(message)):
        finished(hunt().updated(change), tmp_path)


@pytest.mark.parametrize("framework", NOISY)
def test_threads_do_not_change_the_bits_of_a_mixture(framework):
    config = configure(HUNT, [360, 360], N=130_000 if framework == "particles" else 10**8)
    solvers = [started(config, framework, threads=count) for count in (1, 2)]
    for solver in solvers:
        solver.advance(1, 3)
    np.testing.assert_array_equal(*(solver.densities() for solver in solvers))


def test_a_species_named_like_the_error_of_another_keeps_its_own_column(tmp_path, caplog, figure):
    shares = {"A": 0.5, "A_error": 0.3, "A_drift": 0.2}
    species = {name: {"share": share} for name, share in shares.items()}
    model = mixture({"reactions": {"A -> 0": "k"}, "parameters": {"k": 1e-9}}, **species)
    sweep = {"parameters": {"model.parameters.k": [1e-9, 2e-9]}}
    output = {"observe": {"mass_of_A": {"of": 7}}}
    config = configure(model, [4], framework="deterministic", sweep=sweep, output=output)
    columns = {"mass_of_A": 0.5, "mass_of_(A_error)": 0.3, "mass_of_(A_drift)": 0.2}
    with finished(config, tmp_path) as result:
        export_table(result, table := io.StringIO())
        assert not result.series[0].attrs["mass_of_A_drift"]
    header, row, _ = csv.reader(table.getvalue().splitlines())
    assert len(set(header)) == len(header)
    assert not float(row[header.index("mass_of_A_error")] or 0)
    for column, mass in (columns | {"observed_mass_of_A": 7}).items():
        assert float(row[header.index(column)]) == pytest.approx(mass)
        (axes,) = figure("sweep", result.path, quantities=(column,)).axes
        assert axes.lines[0].get_ydata()[0] == pytest.approx(mass)
    assert "the mass of A_error is called mass_of_(A_error)" in caplog.text
