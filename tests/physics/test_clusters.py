"""Models III and IV far from uniform, at the paper's size."""

import numpy as np
import pytest

import dkrun
from tests.systems import (
    SIGMAS,
    configure,
    mean_and_error,
    model_iii,
    model_iv,
    started,
    structure_series,
    within_error,
)

FRAMEWORKS = ["particles", "dk", "deterministic"]
#: Crystals have a peak of 0.02 or more, and uniform states one below 0.003.
CLUSTERS = 0.01


def peak(config, framework, since):
    """The steady peak from `since` on, its standard error, and its shell."""
    times = np.linspace(since, config.time.end, 100)
    k, s = structure_series(started(config, framework), times)
    mean, error = mean_and_error(s, blocks=10)
    best = np.argmax(mean)
    return mean[best], error[best], round(k[best] / (2 * np.pi))


def upper_branch(D_tilde, N):
    return configure(model_iv(D_tilde), [100, 100], end=200, N=N, initial={"kind": "hexagonal"})


@pytest.mark.parametrize("framework", FRAMEWORKS)
@pytest.mark.parametrize(
    ("model", "shape", "end", "clusters"),
    [
        (model_iv(0.07), [100, 100], 50, True),
        (model_iv(0.1), [100, 100], 30, False),
        pytest.param(model_iii(8), [128, 128], 0.1, True, marks=pytest.mark.validate),
        pytest.param(model_iii(6.5), [128, 128], 0.08, False, marks=pytest.mark.validate),
        pytest.param(model_iv(0.1), [100, 100], 300, False, marks=pytest.mark.validate),
    ],
)
def test_clusters_form_only_past_the_threshold(model, shape, end, clusters, framework):
    value, _, shell = peak(configure(model, shape, end=end, N=20_000), framework, 0.9 * end)
    assert (value > CLUSTERS) == clusters
    assert not clusters or shell in (8, 9)


@pytest.mark.parametrize("framework", FRAMEWORKS)
@pytest.mark.parametrize(("p", "clusters"), [(8, True), (6.5, False)])
def test_model_iii_clusters_in_a_small_box(p, clusters, framework):
    """The paper's density and resolution, in a box of few enough clusters for a quick test."""
    config = configure(
        model_iii(p, R=0.26), [48, 48], end=0.6 if framework == "deterministic" else 0.15, N=4000
    )
    assert (peak(config, framework, 0.8 * config.time.end)[0] > 5 * CLUSTERS) == clusters


@pytest.mark.validate
@pytest.mark.parametrize(("p", "clusters"), [(6.8, False), (7.4, True)])
def test_the_lattice_has_the_particles_onset_in_model_iii(p, clusters):
    config = configure(model_iii(p), [128, 128], end=0.06, N=20_000)
    for framework in "particles", "lattice":
        assert (peak(config, framework, 0.05)[0] > CLUSTERS) == clusters


@pytest.mark.validate
@pytest.mark.parametrize(("D_tilde", "N"), [(0.08, 80_000), (0.091, 20_000), (0.095, 20_000)])
def test_the_lattice_and_the_field_have_the_particles_upper_branch(D_tilde, N):
    """The sharpest crystal has the emptiest voids, so the Gaussian field needs more particles."""
    config = upper_branch(D_tilde, N)
    particles, error, _ = peak(config, "particles", 50)
    for framework in "lattice", "dk":
        value, other_error, _ = peak(config, framework, 50)
        # On this grid a cluster is four cells wide, which the lattice may bias by 3%.
        bias = 0.03 * particles if framework == "lattice" else 0
        assert abs(value - particles) < SIGMAS * np.hypot(error, other_error) + bias


@pytest.mark.validate
@pytest.mark.parametrize(("N", "documented"), [(5000, 0.044), (10_000, 0.013)])
def test_gaussian_noise_lowers_the_peak_where_cells_are_nearly_empty(N, documented):
    """The limit in docs/methods.md, whose sizes come from longer runs with another seed.

    The noise is drawn for max(ρ, 0), which is too much where the voids go negative.
    """
    config = upper_branch(0.08, N)
    particles, error, _ = peak(config, "particles", 50)
    field, other_error, _ = peak(config, "dk", 50)
    deficit, error = 1 - field / particles, np.hypot(error, other_error) / particles
    assert deficit > SIGMAS * error
    assert within_error(deficit, documented, error)


@pytest.mark.validate
def test_model_ivs_hysteresis_loop_is_narrowed_by_noise(tmp_path):
    def clustered(branch, initial, values, framework, end):
        sweep = {"parameters": {"model.D_tilde": values}, "branches": [branch]}
        config = configure(
            model_iv(0.08),
            [100, 100],
            end=end,
            N=10_000,
            framework=framework,
            initial=initial,
            sweep=sweep,
        ).updated({"output.average_from": 0.9 * end})
        with dkrun.sweep(config, tmp_path / f"{framework}-{branch}.h5", quiet=True) as result:
            return {
                row["model.D_tilde"]: row["structure_peak"] > CLUSTERS for row in result.summary()
            }

    uniform, crystal = {"kind": "uniform"}, {"kind": "hexagonal"}
    assert clustered("fresh", uniform, [0.0815, 0.0825], "deterministic", 1500) == {
        0.0815: True,
        0.0825: False,
    }
    closing = clustered("up", crystal, [0.09, 0.097, 0.098], "deterministic", 1000)
    assert closing == {0.09: True, 0.097: True, 0.098: False}
    assert clustered("fresh", uniform, [0.086], "dk", 400) == {0.086: True}
    assert clustered("up", crystal, [0.09, 0.097], "dk", 1000) == {0.09: True, 0.097: False}
