"""Pattern power, and the errors that are stated for it and for the peak."""

import numpy as np
import pytest

import dkrun
from dkrun.cli.summary import closing_summary
from dkrun.config.timeline import build_timeline
from tests.systems import configure, custom, finished, formula, kuramoto, model_iv, within_error

SEEDS = {"parameters": {"seed": list(range(30))}}


def ring_power(density, length, wavenumber):
    axes = [
        2 * np.pi * np.fft.fftfreq(n, side / n)
        for n, side in zip(density.shape, length, strict=True)
    ]
    k = np.sqrt(sum(np.square(each) for each in np.ix_(*axes)))
    ring = (k >= 0.7 * wavenumber) & (k <= 1.35 * wavenumber)
    return np.sum(np.abs(np.fft.fftn(density)[ring] / density.sum()) ** 2), ring.sum()


@pytest.mark.parametrize(
    ("model", "shape", "length", "wavenumber"),
    [
        (model_iv(0.07, R=0.2), [40, 45], [1.1, 1.3], 4.975 / 0.2),
        (model_iv(0.12, R=0.2), [40, 45], [1.1, 1.3], 4.975 / 0.2),
        (custom(external_potential="cos(3*pi*x)"), [48], [2], 3 * np.pi),
        (custom(external_potential="cos(4*pi*z)"), [6, 5, 24], [1, 1, 1], 4 * np.pi),
    ],
)
def test_it_is_the_sum_that_defines_it(tmp_path, model, shape, length, wavenumber):
    config = configure(model, shape, length=length, N=50_000, framework=["dk", "deterministic"])
    with finished(config, tmp_path, output={"samples": 3, "snapshots": 3}, time__end=0.1) as result:
        for series in result.series:
            assert series.attrs["pattern_k"] == pytest.approx(wavenumber, rel=0.02)
            power, modes = ring_power(series["density"][-1], length, series.attrs["pattern_k"])
            shot = modes / 50_000 if series.framework == "dk" else 0
            assert series["pattern_power"][-1] == pytest.approx(power - shot, rel=1e-9)


def test_it_does_not_depend_on_how_a_crystal_lies(tmp_path):
    x, y = np.meshgrid(*[(np.arange(64) + 0.5) / 64] * 2, indexing="ij")
    found = []
    for modes in [(8, 0), (4, 7), (-4, 7)], [(8, 3), (1, 8), (7, -4)]:
        waves = sum(np.cos(2 * np.pi * (a * x + b * y)) for a, b in modes)
        np.save(tmp_path / "crystal.npy", 1 + 0.3 * waves)
        initial = {"kind": "file", "path": tmp_path / "crystal.npy"}
        config = configure(model_iv(0.07), [64, 64], end=1e-9, framework="deterministic")
        with finished(config, tmp_path, initial=initial) as result:
            found += result.summary()
    assert [row["pattern_power"] for row in found] == pytest.approx([3 * 0.3**2 / 2] * 2)
    assert found[1]["structure_peak"] < 0.7 * found[0]["structure_peak"]


def test_an_ideal_gas_has_no_power_and_no_peak_to_print(tmp_path):
    config = configure(custom(), [64], N=10_000, framework="dk")
    with finished(config, tmp_path, sweep=SEEDS) as result:
        rows = result.summary()
    powers, peaks = (
        np.array([row[n] for row in rows]) for n in ("pattern_power", "structure_peak")
    )
    assert within_error(powers.mean(), 0, powers.std(ddof=1) / np.sqrt(30))
    assert not within_error(peaks.mean(), 1e-4, peaks.std(ddof=1) / np.sqrt(30))
    assert {row["structure_peak_error"] for row in rows} == {None}
    with finished(config, tmp_path) as result:
        assert "pattern power" not in closing_summary(result)
        assert "peak" not in closing_summary(result)


CRYSTAL = configure(model_iv(0.07, R=0.2), [32, 32], end=40, N=5000)
PERFECT = CRYSTAL.updated({"initial.kind": "hexagonal", "time.end": 20})


@pytest.mark.parametrize(
    ("config", "realizations", "stated"),
    [
        pytest.param(configure(kuramoto(1), [16], end=4), 1, True, id="uniform"),
        pytest.param(configure(kuramoto(1), [16], end=0.2), 1, False, id="short window"),
        pytest.param(configure(kuramoto(1.95), [16], end=4), 1, False, id="near-critical"),
        pytest.param(configure(kuramoto(1.95), [16], end=1), 4, True, id="near-critical, several"),
        pytest.param(configure(kuramoto(4), [16], end=0.6), 4, True, id="ordered, several"),
        pytest.param(configure(custom(), [64], end=0.5), 4, True, id="ideal gas, several"),
        pytest.param(CRYSTAL, 1, False, id="crystal"),
        pytest.param(CRYSTAL, 6, False, id="crystal, several"),
        pytest.param(PERFECT, 4, True, id="perfect crystal, several", marks=pytest.mark.validate),
    ],
)
def test_seeds_scatter_as_much_as_the_stated_error(tmp_path, config, realizations, stated):
    seeds = SEEDS if stated else {"parameters": {"seed": [1, 2, 3]}}
    with finished(
        config, tmp_path, framework="dk", realizations=realizations, sweep=seeds
    ) as result:
        rows, text = result.summary(), closing_summary(result)
    for name in "pattern_power", "structure_peak":
        errors = [row[f"{name}_error"] for row in rows if row[f"{name}_error"] is not None]
        if stated:
            assert len(errors) > 20
            assert 0.6 < np.std([row[name] for row in rows], ddof=1) / np.median(errors) < 1.6
        else:
            assert errors == []
            assert f"`realizations: {30 if config is CRYSTAL else 8}` or more will" in text


@pytest.mark.validate
def test_a_crystals_error_covers_its_rare_defects(tmp_path):
    """One or two realizations in a hundred have a defect, so over half of these runs have none."""
    seeds = {"parameters": {"seed": list(range(20))}}
    with finished(CRYSTAL, tmp_path, framework="dk", realizations=30, sweep=seeds) as result:
        rows = result.summary()

    def column(name):
        return np.array([row[name] for row in rows])

    for name in "pattern_power", "structure_peak":
        values, errors = column(name), column(f"{name}_error")
        assert values.std(ddof=1) / np.median(errors) < 1.6
        assert within_error(values, values.mean(), errors)
    # Without the allowance for a missed defect, the errors are too small.
    peaks, errors = column("structure_peak"), column("structure_peak_error")
    assert peaks.std(ddof=1) / np.median(np.sqrt(errors**2 - (0.4 * peaks / 30) ** 2)) > 1.6


ROW = configure(model_iv(0.04, R=0.2), [32], end=20, N=2000, framework="dk")


def test_a_pattern_gets_errors_from_30_realizations_and_they_allow_for_a_defect(tmp_path):
    output = {"observe": {"wave": "cos(8*pi*x)"}, "measure": ["clusters"], "samples": 11}
    names = "pattern_power", "structure_peak", "cluster_count"
    # With this seed, the six realizations scatter less than a missed defect would make them.
    with finished(ROW, tmp_path, realizations=6, seed=2, output=output) as result:
        # The row of clusters lies anywhere, so the wave scatters more than a defect could move it.
        assert "observed_wave_error" in result.series[0].attrs
        assert not any(f"{name}_error" in result.series[0].attrs for name in names)
        assert "`realizations: 30` or more will" in closing_summary(result)
    with finished(ROW, tmp_path, realizations=30, output=output) as result:
        (series,), text = result.series, closing_summary(result)
        attrs = series.attrs
        each = series["observed_wave"][:, build_timeline(series.config).window :].mean(1)
    assert "realizations: " not in text
    assert attrs["observed_wave_error"] == pytest.approx(
        np.hypot(each.std(ddof=1) / np.sqrt(30), 0.2 * attrs["observed_wave_size"] / 30)
    )
    for name, share in ("pattern_power", 0.2), ("structure_peak", 0.4), ("cluster_count", 0.2):
        assert attrs[f"{name}_error"] >= share * attrs[name] / 30


TURING = custom(
    species={"A": {"diffusivity": "0.0005"}, "B": {"diffusivity": "0.02"}},
    reactions={"0 -> A": 0.1, "A -> 0": 1, "0 -> B": 0.9, "2 A + B -> 3 A": 1},
)
WALLS = {"grid.boundary": "reflecting"}


@pytest.mark.parametrize(
    ("changes", "defects"),
    [
        pytest.param({}, True, id="crystal"),
        pytest.param({"model": model_iv(0.3, R=0.2)}, False, id="fluid"),
        pytest.param({"model": kuramoto(4), "time.end": 0.6}, False, id="one cluster"),
        pytest.param({"initial.kind": "hexagonal"}, False, id="perfect start"),
        pytest.param(
            {"initial": {"kind": "hexagonal", "wavelength": 0.5}}, True, id="start that rearranges"
        ),
        pytest.param(WALLS, True, id="crystal between walls"),
        pytest.param(WALLS | {"model": model_iv(0.3, R=0.2)}, False, id="fluid between walls"),
        pytest.param(
            {"model": custom("0.01", external_potential="0.02*cos(8*pi*x)")},
            False,
            id="imposed pattern",
        ),
        pytest.param({"model": TURING}, True, id="Turing pattern"),
        pytest.param(WALLS | {"model": TURING}, True, id="Turing pattern between walls"),
    ],
)
def test_which_states_can_hold_defects(tmp_path, changes, defects):
    config = ROW.updated(changes | {"output.observe": {"x": "x"}})
    with finished(config, tmp_path, realizations=3) as result:
        attrs = result.series[0].attrs
    assert ("can_hold_defects" in attrs) == defects
    assert defects or "observed_x_error" in attrs


@pytest.mark.parametrize("boundary", ["periodic", "reflecting"])
@pytest.mark.parametrize(("hot", "defects"), [("t < 0.1", True), ("t > 0.1", False)])
def test_the_terms_of_the_window_decide_on_defects(tmp_path, boundary, hot, defects):
    model = custom(f"0.002 + 0.5*({hot})", pair_potential="0.5*exp(-(r/0.1)**4)")
    config = configure(model, [64], end=2, N=10**5, boundary=boundary, framework="dk")
    config = config.updated({"scheme": "finite_volume", "output.observe": {"x": "x"}})
    with finished(config, tmp_path, realizations=2) as result:
        assert ("can_hold_defects" in result["dk"].attrs) == defects


@pytest.mark.parametrize("weak", ["", " + 1e-9*t"])
@pytest.mark.parametrize(
    ("D", "W", "end", "defects"),
    [(0.05, "-0.6*exp(-(r/0.09)**2)", 30, True), (0.012, "0.5*exp(-(r/0.1)**4)", 2, False)],
)
def test_a_weak_term_of_t_does_not_decide_on_defects(tmp_path, weak, D, W, end, defects):
    model = custom(f"{D}{weak}", pair_potential=W)
    config = configure(model, [64], end=end, N=10**5, framework="dk", scheme="finite_volume")
    with finished(config, tmp_path, realizations=2) as result:
        assert ("can_hold_defects" in result["dk"].attrs) == defects


def test_converge_says_that_it_leaves_out_rare_defects():
    report = dkrun.converge(ROW, workers=1, quiet=True)
    assert any("can hold defects" in note for note in report.notes)


def test_an_instability_below_a_decaying_peak_is_a_drift(tmp_path, caplog):
    config = configure(kuramoto(2.2), [16], end=0.05, framework="deterministic")
    with finished(config, tmp_path, initial__perturbation=1e-5) as result:
        assert result.summary()[0]["drifting"]
    assert "a wave is growing" in caplog.text
    with finished(config, tmp_path, initial__perturbation=1e-5, model=kuramoto(1)) as result:
        assert not result.summary()[0]["drifting"]


@pytest.mark.parametrize(
    "terms", [{}, {"species": ["a", "b"]}, {"speed": 1e-6}, {"reactions": {"A -> 0": 1e-9}}]
)
@pytest.mark.parametrize(("strength", "defects"), [(0.01, False), (30, True)])
def test_weak_terms_do_not_change_whether_a_trap_can_hold_defects(
    tmp_path, terms, strength, defects
):
    W = f"{strength}*exp(-(r/0.1)**4)"
    model = custom(0.1, pair_potential=W, external_potential="0.1*cos(2*pi*x)", **terms)
    config = configure(
        model, [48], end=0.05, N=10**5, framework="dk", realizations=3, scheme="finite_volume"
    )
    with finished(config, tmp_path) as result:
        assert ("can_hold_defects" in result["dk"].attrs) == defects


GRAY_SCOTT = custom(
    species={"U": {"diffusivity": 0.16}, "V": {"diffusivity": 0.08}},
    reactions={"U + 2 V -> 3 V": 1, "0 -> U": 0.04, "U -> 0": 0.04, "V -> 0": 0.1},
)
SEED = {"U": "1 - 0.5*(abs(x - 50) < 5)", "V": "0.25*(abs(x - 50) < 5)"}
UNLIKE = {"A": {"diffusivity": 1}, "B": {"diffusivity": 0.5}}
PAIR = "abs(abs(x - 50) - 25) < 2"


def lists_a_pattern(model, start, end, folder, name="run", **keys):
    initial = (
        start
        if isinstance(start, dict) and "kind" in start
        else formula(start, amounts="as_written")
    )
    keys = {"framework": "deterministic", "initial": initial} | keys
    with finished(configure(model, [100], length=100, end=end, **keys), folder, name) as result:
        return "pattern power" in closing_summary(result)


def test_stripes_from_a_seed_are_listed_and_stay_so_when_continued(tmp_path):
    assert lists_a_pattern(GRAY_SCOTT, SEED, 6000, tmp_path, "first")
    stripes = {"kind": "file", "path": str(tmp_path / "first.h5")}
    assert lists_a_pattern(GRAY_SCOTT, stripes, 200, tmp_path)


@pytest.mark.parametrize(
    ("model", "start", "end"),
    [
        (GRAY_SCOTT, SEED, 1000),
        (custom("rho"), PAIR, 20),
        (custom(species=UNLIKE, reactions={"A -> B": 1, "B -> A": 1}), {"A": PAIR}, 10),
        (custom(species=UNLIKE, reactions={"A -> 2 A": 1, "2 A -> A": 1}), {"A": PAIR}, 8),
        (
            custom(species=UNLIKE, reactions={"A + B -> 2 B": 1, "B -> 0": 0.3}),
            {"A": 1, "B": f"0.01*({PAIR})"},
            18,
        ),
        (
            custom(external_potential="cos(2*pi*x/10)", reactions={"0 -> A": 1, "2 A -> A": 1}),
            "1",
            20,
        ),
    ],
    ids=["a seed that invades", "spreading", "converting", "fronts", "an epidemic", "a potential"],
)
def test_pulses_fronts_and_imposed_profiles_are_no_pattern(tmp_path, model, start, end):
    assert not lists_a_pattern(model, start, end, tmp_path)


def test_a_pulse_from_a_file_is_no_pattern(tmp_path):
    np.save(path := tmp_path / "pulse.npy", 1.0 * (abs(np.arange(100) - 50) < 5))
    start = {"kind": "file", "path": str(path)}
    assert not lists_a_pattern(custom(reactions={"A -> 0": 0.1}), start, 5, tmp_path)


@pytest.mark.parametrize("stripes", [2, 3])
def test_stripes_outside_the_ring_are_shown_without_its_power(tmp_path, stripes):
    """Klausmeier's stripes need not have the wavelength of the uniform state's softest mode."""
    reactions = {"0 -> W": 1, "W -> 0": 1, "W + 2 V -> 3 V": 1, "V -> 0": 0.45}
    species = {"W": {"diffusivity": 100}, "V": {"diffusivity": 1}}
    seed = f"2 + 0.1*cos(2*pi*{stripes}*x/60)"
    config = configure(
        custom(species=species, reactions=reactions),
        [60],
        length=60,
        end=200,
        framework="deterministic",
        initial=formula({"W": "0.3", "V": seed}, amounts="as_written"),
    )
    with finished(config, tmp_path) as result:
        (series,), text = result.series, closing_summary(result)
        density, attrs = series["density"][-1], dict(series.attrs)
    power = ring_power(density, [60], attrs["peak_k"])[0] * density.sum() ** 2
    assert "peak of s(k)" in text
    assert "pattern power" not in text
    assert "misses the pattern" in attrs["warnings"]
    stated = attrs["warnings"].split("power of ")[1].split(". ")[0]
    assert float(stated) == pytest.approx(power, rel=0.01)
