"""Every method begins from the same ensemble, and a run from a file draws new numbers."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dkrun import InputError, load_config, open_result
from dkrun.starts.sampling import Part, cell_counts
from tests.runner.helpers import contents, run
from tests.storage.test_reading import FIXTURES
from tests.systems import (
    agrees,
    configure,
    custom,
    ensemble,
    finished,
    kuramoto,
    started,
    structure_series,
    within_error,
)

METHODS = {"particles": "auto", "lattice": "lattice", "dk": "auto"}


@pytest.mark.parametrize("framework", METHODS)
@pytest.mark.parametrize(("sampling", "start"), [("independent", 1), ("quiet", 0)])
def test_a_quench_amplifies_the_shot_noise_that_it_began_with(framework, sampling, start):
    config = configure(kuramoto(10), [32], end=0.006, N=10_000, initial={"sampling": sampling})
    config = config.updated({"initial.perturbation": 0, "time.dt_scale": 0.2})
    waves = np.fft.rfft(ensemble(config, framework, 200), axis=1)[:, 1] / 32
    growth = np.exp(2 * (2 * np.pi) ** 2 * 4 * 0.006)
    assert agrees(10_000 * np.abs(waves) ** 2, (start + 0.25) * growth - 0.25)
    assert not agrees(10_000 * np.abs(waves) ** 2, (1.25 - start) * growth - 0.25)


@pytest.mark.parametrize("framework", ["particles", "lattice"])
@pytest.mark.parametrize(("shape", "N"), [([200], 333), ([64, 64], 4352), ([20, 17, 12], 3000)])
def test_a_quiet_start_has_far_less_than_shot_noise_in_its_long_waves(framework, shape, N):
    config = configure(custom(), shape, N=N, initial={"sampling": "quiet"})
    k, (s,) = structure_series(started(config, framework), [0])
    assert (N * s[k < k[-1] / 8]).max() < 0.3
    assert (N * s).max() < 3


@given(shape=st.lists(st.integers(1, 9), min_size=1, max_size=3), N=st.integers(1, 10**15))
def test_a_quiet_start_shares_out_every_particle(shape, N):
    weights = np.maximum(np.random.default_rng(N).normal(0.5, 1, shape), 0)
    weights.flat[0] += 0.1
    counts = cell_counts(Part(weights, N, quiet=True), np.random.default_rng(1))
    assert counts.sum() == N
    assert np.abs(counts - N * weights.ravel() / weights.sum()).max() < 5
    assert not counts[weights.ravel() == 0].any()


def test_published_fields_keep_the_papers_smooth_start():
    config = configure("II", [50], scheme="published", initial={"perturbation": 0})
    assert np.ptp(started(config, "dk").density()) == 0
    assert np.ptp(started(config, "particles").density()) > 0


@pytest.mark.parametrize("scheme", ["auto", "lattice"])
def test_a_run_from_its_own_file_draws_new_numbers_and_repeats(tmp_path, scheme):
    N, keys = 20_000, {"output": {"samples": 11, "snapshots": 2}, "scheme": scheme}
    config = configure(
        custom("0.001"), [256], end=0.004, N=N, framework=["particles", "dk"], **keys
    )
    later = {"initial": {"kind": "file", "path": tmp_path / "a.h5"}}
    with finished(config, tmp_path, "a") as a, finished(config, tmp_path, "b", **later) as b:
        for framework, name in ("particles", "positions"), ("dk", "density"):
            first, second = a[framework][name], b[framework][name]
            np.testing.assert_allclose(second[0], first[-1], atol=1e-12)
            legs = [(np.diff(leg, axis=0).ravel() + 0.5) % 1 - 0.5 for leg in (first, second)]
            assert np.corrcoef(*legs)[0, 1] < 4 / np.sqrt(legs[0].size)
        assert within_error(b["dk"]["density"][-1].var() * N / 256, 1, np.sqrt(2 / 256))
    finished(config, tmp_path, "c", **later).close()
    assert contents(tmp_path / "b.h5") == contents(tmp_path / "c.h5")


def test_a_start_that_is_changed_is_said_to_be(tmp_path, caplog):
    config = configure(custom(), [20], end=1e-4, N=200, framework=["dk", "particles"])
    finished(config, tmp_path, "a").close()
    np.save(tmp_path / "negative.npy", np.arange(20.0) - 2)
    run_file, array = ({"kind": "file", "path": tmp_path / n} for n in ("a.h5", "negative.npy"))
    for changes, expected in [
        ({"initial": run_file, "grid__length": 2}, "stretched to grid.length [2.0]"),
        ({"initial": run_file, "N": 300}, "are not kept"),
        ({"initial": run_file, "framework": "deterministic"}, "the density of its dk"),
        ({"initial": array}, "negative mass of 0.02"),
        ({"initial": {"kind": "gaussian", "width": 0.5}}, "cuts off 32%"),
    ]:
        caplog.clear()
        finished(config, tmp_path, **changes).close()
        assert expected in caplog.text
    caplog.clear()
    finished(config, tmp_path, initial=run_file).close()
    assert not caplog.text


def test_a_run_of_format_1_keeps_its_meaning_in_its_stored_config(tmp_path):
    with open_result(FIXTURES / "run.h5") as old, finished(old.config, tmp_path) as again:
        assert again.config.began_in_format == 1
        for name in old:
            np.testing.assert_allclose(
                again[name]["density"][0], old[name]["density"][0], atol=1e-5
            )
        written = old.config.updated({"began_in_format": None})
    with pytest.raises(InputError, match=r"initial\.sampling"):
        run(load_config(written, {"initial.sampling": "quiet"}), tmp_path / "run.h5", resume=True)
