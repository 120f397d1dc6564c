"""Observables that read the densities, against plain NumPy and exact results."""

import numpy as np
import pytest

import dkrun
from dkrun import InputError
from dkrun.formula.term import Term
from dkrun.models.building import build_equation
from dkrun.observables.densities import clipped_variables
from tests.runner.helpers import contents, differences, stop_early
from tests.systems import agrees, configure, convolved, custom, finished, formula

METHODS = [
    ("particles", "auto"),
    ("dk", "lattice"),
    ("dk", "finite_volume"),
    ("deterministic", "auto"),
]
KERNEL = "exp(-(r/0.15)**2)"
OVERLAP = {"of": "rho_fox", "species": "prey"}
NEARBY = {"of": "rho_G_fox", "species": "prey"}


def animals(observe, shape, terms=None, samples=3, **keys):
    model = custom("0.1", **{"species": ["fox", "prey"]} | (terms or {}))
    output = {"observe": observe, "samples": samples, "snapshots": 3}
    return configure(model, shape, output=output, **{"end": 0.02} | keys)


@pytest.mark.parametrize(("framework", "scheme"), METHODS)
@pytest.mark.parametrize(
    ("shape", "boundary"),
    [([24], "absorbing"), ([12, 10], {"x": "reflecting", "y": "periodic"}), ([6, 5, 4], None)],
)
def test_every_density_is_that_of_the_cells(tmp_path, framework, scheme, shape, boundary):
    observe = {
        "overlap": OVERLAP,
        "nearby": NEARBY,
        "mixed": "rho_G*rho_prey - t*rho_G_prey",
        "none": "rho_owl + rho_G_owl",
        "of_none": {"of": "log(rho_owl)", "species": "owl"},
    }
    species = {"fox": {"share": 1}, "owl": {"share": 0}, "prey": {"share": 2}}
    terms = {"species": species, "kernel": KERNEL, "reactions": {"fox + prey -> 2 fox": 5}}
    start = formula({"fox": "x + 1.1", "prey": "2 - x"})
    keys = {"boundary": boundary, "origin": [-1] * len(shape), "initial": start}
    config = animals(observe, shape, terms, framework=framework, scheme=scheme, **keys)
    felt = build_equation(config.updated({"model.diffusivity": "rho_G"}))
    with finished(config, tmp_path) as result:
        series = result[framework]
        fox, _, prey = series["species_density"][-1]
        G_fox, G_prey = (convolved(felt.grid, felt.kernel, each) for each in (fox, prey))
        expected = {
            "overlap": fox * prey,
            "nearby": G_fox * prey,
            "mixed": ((G_fox + G_prey) * prey - 0.02 * G_prey) * (fox + prey),
            "none": 0 * fox,
            "of_none": 0 * fox,
        }
        for name, values in expected.items():
            found = series[f"observed_{name}"][0, -1]
            assert found == pytest.approx(values.mean(), rel=1e-10, abs=1e-14), name
        assert "where negative" not in series.attrs["warnings"]


@pytest.mark.parametrize(("framework", "scheme"), METHODS)
def test_two_waves_overlap_as_they_decay(tmp_path, framework, scheme):
    """Each is (1 + a·cos kx)/2, with a = exp(−Dk²t). A top hat scales a wave by sinc(kR)."""
    observe, start = {"overlap": OVERLAP, "nearby": NEARBY}, formula("1 + cos(2*pi*x)")
    keys = {"initial": start, "end": 0.1, "N": 4000, "realizations": 40}
    config = animals(observe, [64], {"kernel": "r <= 0.25"}, framework=framework, **keys)
    with finished(config, tmp_path, scheme=scheme, time__dt_scale=0.5) as result:
        for name, factor in ("overlap", 1), ("nearby", 2 / np.pi):
            found = np.resize(result[framework][f"observed_{name}"][:, -1], 40)
            wave = factor * np.exp(-2 * 0.1 * (2 * np.pi) ** 2 * 0.1) / 8
            # The cells and the steps change the wave by about (kh)²/12 = 0.1% each.
            assert agrees(found - 0.25, wave, bias=0.003)
            assert not agrees(found - 0.25, 1.2 * wave, bias=0.003)


@pytest.mark.parametrize(("framework", "scheme"), METHODS[:3])
def test_a_particle_counts_itself_as_the_shot_noise_of_a_field_does(tmp_path, framework, scheme):
    observe = {"own": {"of": "rho_fox", "species": "fox"}, "near": NEARBY | {"species": "fox"}}
    config = animals(observe, [32], {"kernel": KERNEL}, N=2000, realizations=200, end=0.01)
    changes = {"framework": framework, "scheme": scheme, "time__dt_scale": 0.1}
    with finished(config, tmp_path, initial__perturbation=0, **changes) as result:
        for name, peak in ("own", 32), ("near", 1 / (0.15 * np.sqrt(np.pi))):
            excess = result[framework][f"observed_{name}"][:, -1] - 0.25
            assert agrees(excess, 0.5 * (peak - 1) / 2000)
            assert not agrees(excess, (peak - 1) / 2000)


def test_a_sparse_gaussian_field_is_exact_for_a_product_and_warns_where_it_clips(tmp_path):
    observe = {"overlap": OVERLAP, "clipped": OVERLAP | {"of": "max(rho_fox, 0)"}, "crowd": "rho"}
    config = animals(observe, [64], N=64, framework="dk", realizations=100, end=0.05)
    with finished(config, tmp_path) as result:
        series = result["dk"]
        assert agrees(series["observed_overlap"][:, -1], 0.25)
        assert not agrees(series["observed_clipped"][:, -1], 0.25)
        rho, warnings = series["density"][-1], series.attrs["warnings"]
        assert series["observed_crowd"][0, -1] == pytest.approx(np.mean(np.maximum(rho, 0) * rho))
        share = 1 - series.attrs["observed_overlap"] / series.attrs["observed_clipped"]
        assert "observe.clipped: 'max(rho_fox, 0)' takes rho_fox as 0 where negative" in warnings
        assert share > 0.05
        assert "observe.overlap" not in warnings


def test_a_threshold_on_the_ringing_of_a_sharp_kernel_is_warned_of(tmp_path):
    observe = {"hunted": NEARBY | {"of": "rho_G_fox > 0"}}
    config = animals(observe, [128], {"kernel": "r <= 0.05"}, N=20, framework="particles")
    with finished(config, tmp_path, realizations=5) as result:
        assert "Use a smooth kernel" in result["particles"].attrs["warnings"]


@pytest.mark.parametrize(
    ("text", "clipped"),
    [
        ("-a*b**2/(1 + x) + sin(x)*(a - 1)**3", []),
        ("where(x > 0, a, 0) + (b > 1)", ["b"]),
        ("a/(1 + b)", ["b"]),
        ("a**0.5 + b**-1", ["a", "b"]),
        ("where(a > 1, a, b) + rho", ["a", "rho"]),
    ],
)
def test_only_polynomials_take_negative_densities(text, clipped):
    term = Term.parse("", text, ["a", "b", "rho", "x"], {})
    assert clipped_variables(term, ["a", "b", "rho"]) == clipped


@pytest.mark.parametrize(("framework", "scheme"), [*METHODS, ("dk", "auto")])
@pytest.mark.parametrize("terms", [{}, {"pair_potential": "0.05*exp(-(r/0.1)**2)"}])
def test_a_kernel_that_is_only_observed_changes_no_bit(tmp_path, framework, scheme, terms):
    output = {"observe": {"f": "x"}, "samples": 3, "snapshots": 3}
    config = configure(custom(**terms), [48], end=0.01, framework=framework, output=output)
    finished(config, tmp_path, "plain", scheme=scheme).close()
    changes = {"model__kernel": "r <= 0.1", "output__observe__f": "rho_G"}
    finished(config, tmp_path, "observed", scheme=scheme, **changes).close()
    changed = differences(*(contents(tmp_path / f"{name}.h5") for name in ("plain", "observed")))
    of_the_run = [name for name in changed if name.startswith(framework)]
    assert f"{framework}/observed_f" in of_the_run
    holds_f = "observed_f", "@config", "/restart/"
    assert all(any(part in name for part in holds_f) for name in of_the_run)


def test_resuming_keeps_the_bits(tmp_path):
    config = animals({"nearby": NEARBY}, [48], {"kernel": KERNEL}, samples=21)
    finished(config, tmp_path, "whole").close()
    stop_early(config, tmp_path / "parts.h5", 2)
    dkrun.simulate(config, tmp_path / "parts.h5", resume=True, workers=1, quiet=True).close()
    assert not differences(*(contents(tmp_path / f"{name}.h5") for name in ("whole", "parts")))


def test_the_size_of_a_difference_is_not_that_of_the_mean_densities(tmp_path):
    observe = {"excess": "rho_fox - rho_prey"}
    config = animals(observe, [16], framework="particles", realizations=50, end=1)
    with finished(config, tmp_path) as result:
        # The difference is nearly Gaussian, with the variance 1/(N·h) less the fixed mass's part.
        expected = np.sqrt(2 / np.pi * 15 / 1000)
        size = result["particles"].attrs["observed_excess_size"]
        assert size == pytest.approx(expected, rel=4 * 0.76 / np.sqrt(50 * 2 * 16))


def test_an_overlap_can_stop_a_run(tmp_path):
    start = formula({"fox": "1 + cos(2*pi*x)", "prey": "1 - cos(2*pi*x)"})
    keys = {"initial": start, "end": 0.2, "framework": "deterministic"}
    config = animals({"overlap": OVERLAP}, [128], samples=101, **keys)
    with finished(config, tmp_path, time__stop_when="overlap > 3/16") as result:
        expected = np.log(2) / (0.2 * (2 * np.pi) ** 2)
        assert result.summary()[0]["first_passage_time"] == pytest.approx(expected, rel=2e-3)


def test_converge_refines_the_cells_in_which_particles_meet():
    config = animals({"overlap": OVERLAP}, [8], framework="particles", realizations=8)
    report = dkrun.converge(config, workers=1, quiet=True)
    assert any("output.observe reads the densities on the cells" in each for each in report.notes)


@pytest.mark.parametrize(
    ("model", "f", "message"),
    [
        (custom(), "rho_G", r"output\.observe\.f: rho_G needs a kernel; add one"),
        ({"name": "II"}, "rho_G_A", r"output\.observe\.f: rho_G needs a kernel; this model"),
        (custom(kernel="r < 0.1"), "rho", r"model\.kernel: acts only through"),
        (custom(kernel="r < 0.001"), "rho_G", "does not resolve the range"),
        (custom(kernel="1"), "rho_G", "wider than half the box"),
        (custom(species=["A", "B"]), "rho_B/(x - 0.5)", "not finite at x = 0.5"),
    ],
)
def test_what_cannot_be_read_is_refused_by_name(tmp_path, model, f, message):
    with pytest.raises(InputError, match=message):
        finished(configure(model, [16], output={"observe": {"f": f}}), tmp_path)
