"""The maps of s and g, against direct sums over a run's own snapshots, and against theory."""

import itertools

import numpy as np
import pytest
import xarray

import dkrun
from dkrun.runner.execution import sampling
from tests.runner.helpers import changed, differences, run, stop_early
from tests.systems import (
    NOISY,
    agrees,
    configure,
    custom,
    finished,
    formula,
    mixture,
    slow,
    with_wrong_noise,
)
from tests.theory.test_drifts import covariance, driven, matrices

MAP = {"measure": ["structure_map"]}
#: Every sample of the window is a snapshot.
FRAMES = MAP | {"samples": 5, "snapshots": 5}
UNEVEN = formula({"A": "2 + sin(3*x)", "B": "2 + cos(5*x)"})
PAIR = mixture(A={"share": 0.3}, B={"share": 0.7})


def complex_map(series):
    assert list(series["part"]) == ["real", "imaginary"]
    return series["partial_structure_map"] @ [1, 1j]


def within(framework, config):
    scheme = {"framework": "dk", "scheme": framework}
    return config.updated(
        scheme if framework in ("lattice", "spectral") else {"framework": framework}
    )


@pytest.mark.parametrize(
    ("shape", "boundary", "names"),
    [
        ([7], None, "x"),
        ([6, 5], None, "xy"),
        ([5, 4], None, "xy"),
        ([4, 3, 6], None, "xyz"),
        ([4, 6, 5], {"x": "periodic", "y": "reflecting", "z": "periodic"}, "xz"),
        ([4, 6], {"x": "reflecting", "y": "periodic"}, "y"),
    ],
)
def test_the_maps_are_their_definitions(tmp_path, shape, boundary, names):
    d = len(shape)
    box = {"length": [2.0, 1.0, 1.5][:d], "origin": [-0.7, 0.2, 3.0][:d], "boundary": boundary}
    start = formula({"A": "0.2*(2 + sin(3*x))", "B": "2 + cos(5*x)"}, amounts="as_written")
    config = configure(mixture(A={}, B={}), shape, end=0.02, output=FRAMES, initial=start, **box)
    axes = ["xyz".index(name) for name in names]
    walled = tuple(2 + a for a in range(d) if a not in axes)
    cell = np.prod(box["length"]) / np.prod(shape)
    with finished(config, tmp_path) as result:
        for series in result.series:
            assert series.axes("structure_map") == tuple(f"k{name}" for name in names)
            assert series.axes("pair_correlation")[2:] == tuple(f"d{name}" for name in names)
            k = np.stack(np.meshgrid(*(series[f"k{x}"] for x in names), indexing="ij"), -1)
            masses = series["species_density"][2:].sum(axis=walled) * cell
            own = 0 if series.framework == "deterministic" else 1 / config.N
            totals = masses.reshape(3, 2, -1).sum(axis=2)
            if series.framework == "particles":
                x, kind = series["positions"][2:][..., axes], series["particle_species"][2:]
                weights = np.stack([kind == 0, kind == 1], axis=1) / config.N
                waves = np.einsum("tap,...tp->ta...", weights, np.exp(-1j * np.inner(k, x)))
                # The splines alias 1% at the Nyquist wavenumber, which also has no sign.
                nyquist = np.pi * np.divide(shape, box["length"])[axes]
                kept, tolerance = (
                    np.all(np.abs(k) < 0.99 * nyquist, axis=-1),
                    0.03 * totals.max() * own,
                )
            else:
                x = np.stack(np.meshgrid(*(series[x] for x in names), indexing="ij"), -1)
                phases = np.exp(-1j * np.inner(x, k))
                waves, kept, tolerance = np.tensordot(masses, phases, len(axes)), ..., 1e-12
            s = (waves[:, :, None] * waves[:, None].conj()).mean(axis=0)
            found = complex_map(series)
            rtol = 1e-2 * (series.framework == "particles")
            np.testing.assert_allclose(found[:, :, kept], s[:, :, kept], rtol, tolerance)
            np.testing.assert_allclose(series["structure_map"], found.sum(axis=(0, 1)), 0, 1e-12)

            shells = np.rint(np.linalg.norm(k, axis=-1) / series["k"][0])
            means = [series["structure_map"][shells == n].mean() for n in np.unique(shells)[1:]]
            if series.framework != "particles" or len(axes) == 1:
                np.testing.assert_allclose(means, series["structure_function"], 1e-9, 1e-20)

            g, space = series["pair_correlation"], tuple(range(2, 2 + len(axes)))
            for index in itertools.product(*map(range, g.shape[2:])):
                steps = [
                    round(series[f"d{x}"][i] * shape[a] / box["length"][a])
                    for x, i, a in zip(names, index, axes, strict=True)
                ]
                there = np.roll(masses, np.negative(steps), space).reshape(3, 2, -1)
                pairs = np.einsum("tax,tbx->ab", there, masses.reshape(3, 2, -1))
                pairs -= np.diag(totals.sum(axis=0)) * own * (not any(steps))
                expected = pairs * there.shape[2] / (totals.T @ totals)
                np.testing.assert_allclose(g[:, :, *index], expected, 1e-10)


def test_g_peaks_where_the_first_species_lies_from_the_second(tmp_path):
    start = formula({"A": "exp(-((x - 0.55)/0.05)**2)", "B": "exp(-((x - 0.3)/0.05)**2)"})
    config = configure(PAIR, [40], end=1e-5, initial=start, output=MAP)
    with finished(config, tmp_path) as result:
        for series in result.series:
            assert series["dx"][series["pair_correlation"][0, 1].argmax()] == pytest.approx(0.25)
            assert np.angle(complex_map(series)[0, 1, 21]) == pytest.approx(-np.pi / 2, abs=0.1)


def over_seeds(config, folder, measure, count=20):
    found = []
    for seed in range(count):
        with finished(config, folder, seed=seed) as result:
            found.append(measure(result.series[0]))
    return np.array(found)


@pytest.mark.parametrize("framework", [*NOISY, "spectral"])
def test_an_ideal_gas_has_no_pair_correlation_even_at_contact(tmp_path, framework):
    """With its own term, g(0) would be 1 + cells/(N·mass) = 1.06."""
    start = formula("0.25", amounts="as_written")
    config = configure(custom(), [6, 5], end=0.4, dt=1e-4, length=[2, 1], initial=start, output=MAP)
    g = over_seeds(within(framework, config), tmp_path, lambda series: series["pair_correlation"])
    assert agrees(g, 1 - 1 / 500)
    assert not agrees(g[:, 3, 2], 1 + 0.06 * 0.1)


@pytest.mark.parametrize("framework", slow(NOISY, "particles", "lattice"))
def test_a_driven_mixture_has_the_complex_map_of_linear_theory(tmp_path, framework):
    config = configure(driven(2, 30.0, R=0.15), [24, 28], end=0.8, N=4000)
    output = MAP | {"average_from": 0.1, "samples": 161, "snapshots": 2}
    config = within(framework, config.updated({"output": output}))
    modes = np.array([(1, 0), (0, 1), (1, -1), (-1, -1), (-2, 0)])

    def measure(series):
        s = complex_map(series)[:, :, 12 + modes[:, 0], 14 + modes[:, 1]]
        return [s[0, 0].real, s[1, 1].real, s[0, 1].real, s[0, 1].imag]

    S = (
        np.array([covariance(*matrices(2 * np.pi * n, eps=30.0, R=0.15)) for n in modes]).T
        / config.N
    )
    expected = np.array([S[0, 0].real, S[1, 1].real, S[1, 0].real, S[1, 0].imag])
    found = over_seeds(config, tmp_path, measure)
    assert agrees(found, expected)
    signed = (found[:, 3] * np.sign(expected[3])).sum(axis=1)
    assert agrees(signed, np.abs(expected[3]).sum())
    assert not agrees(signed, 0)
    assert not agrees(found[:, :2], expected[:2] * config.N / with_wrong_noise(config).N)


def test_a_growing_gas_keeps_g_at_1_and_an_absent_species_has_none(tmp_path, caplog):
    model = mixture({"reactions": {"0 -> A": 5}}, A={}, B={})
    config = configure(model, [8], initial=formula({"A": 0.1}, amounts="as_written"), output=MAP)
    with finished(config, tmp_path) as result:
        for series in result.series:
            g = series["pair_correlation"]
            assert np.isnan(g[1]).all()
            assert np.isnan(g[:, 1]).all()
            # One sample of 2500 particles gives each separation the error √(2·8)/2500.
            np.testing.assert_allclose(g[0, 0], 1, atol=4 * 4 / 2500)
            assert not complex_map(series)[1].any()
    assert "pair_correlation has NaN, as the box holds no B" in caplog.text


SMALL = configure(PAIR, [6, 5], end=0.02, N=200, initial=UNEVEN, realizations=3, output=FRAMES)


def test_no_bit_depends_on_batches_workers_or_resuming(tmp_path, monkeypatch):
    direct = run(SMALL, tmp_path / "direct.h5")
    assert not differences(direct, run(SMALL, tmp_path / "two.h5", workers=2))
    stop_early(SMALL, tmp_path / "resumed.h5", times=3)
    assert not differences(direct, run(SMALL, tmp_path / "resumed.h5", resume=True))
    monkeypatch.setattr(sampling, "BATCH_BYTES", 0)
    assert not differences(direct, run(SMALL, tmp_path / "single.h5"))


@pytest.mark.parametrize("end", [0.03, 0.04])
def test_an_extended_run_has_the_maps_of_its_new_window(tmp_path, end):
    run(SMALL, tmp_path / "a.h5")
    extended = run(changed(SMALL, time__end=end), tmp_path / "a.h5", resume=True)
    with dkrun.open_result(tmp_path / "a.h5") as result:
        assert not differences(extended, run(result.config, tmp_path / "b.h5"))


def test_asking_for_the_maps_changes_nothing_else(tmp_path):
    plain = run(changed(SMALL, output__measure=[]), tmp_path / "plain.h5")
    found = run(SMALL, tmp_path / "maps.h5")
    shared = {name: found[name] for name in plain}
    assert not differences(plain, shared, ignore=("@config", "@job", "records", "byte"))


def test_realizations_that_stop_early_are_left_out_as_on_shells(tmp_path):
    output = MAP | {"observe": {"centre": "x"}}
    config = configure(
        custom(), [8], end=0.1, N=50, realizations=8, output=output, framework="particles"
    )
    with finished(config, tmp_path, time__stop_when="centre < 0.42") as result:
        series = result["particles"]
        assert 0 < np.isfinite(series["first_passage_time"]).sum() < 8
        np.testing.assert_allclose(series["structure_map"][3::-1], series["structure_function"])


@pytest.mark.parametrize("engine", ["netcdf4", "h5netcdf"])
def test_a_sweep_is_handed_on_through_netcdf(tmp_path, engine):
    config = changed(SMALL, framework="dk", sweep={"parameters": {"N": [200, 400]}})
    with finished(config, tmp_path) as result:
        result.to_xarray().to_netcdf(tmp_path / "maps.nc", engine=engine)
        expected = complex_map(result.series[1])[0, 1].imag
    with xarray.open_dataset(tmp_path / "maps.nc", engine=engine) as data:
        found = data.partial_structure_map.sel(N=400, species="A", other_species="B")
        np.testing.assert_array_equal(found.sel(part="imaginary").squeeze(), expected)
