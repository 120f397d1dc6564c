import numba
import numpy as np
import pytest
from scipy import special, stats

from dkrun.numerics.binomial import binomials, room_for_draws
from dkrun.numerics.quantile import binomial_quantile, skewed_normal
from dkrun.numerics.random import gaussians, philox
from dkrun.numerics.streams import derive_seed
from tests.systems import SIGMAS


@numba.njit
def philox_words(key, step, stream, index):
    first, second = philox(key, step, stream, index)
    low, half = np.uint64(0xFFFFFFFF), np.uint64(32)
    return first & low, first >> half, second & low, second >> half


def draw(count, key=7, step=0, stream=0, first=0):
    out = np.zeros(count, np.float32)
    gaussians(out, key, step, stream, first, count)
    return out.astype(float)


# The known answers for philox4x32-10 that the Random123 library publishes.
@pytest.mark.parametrize(
    ("counter", "key", "answer"),
    [
        ([0] * 4, [0] * 2, (0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8)),
        ([2**32 - 1] * 4, [2**32 - 1] * 2, (0x408F276D, 0x41C83B0E, 0xA20BC7C6, 0x6D5451FD)),
        (
            [0x243F6A88, 0x85A308D3, 0x13198A2E, 0x03707344],
            [0xA4093822, 0x299F31D0],
            (0xD16CFE09, 0x94FDCCEB, 0x5001E420, 0x24126EA1),
        ),
    ],
)
def test_philox_gives_the_known_answers(counter, key, answer):
    arguments = key[0] | key[1] << 32, counter[2] | counter[3] << 32, counter[1], counter[0]
    assert philox_words(*map(np.uint64, arguments)) == answer


def test_gaussians_are_box_muller_of_the_philox_words():
    words = np.array([philox_words(*np.uint64([7, 3, 2, i])) for i in range(1024)], np.uint32)
    first, second = words.reshape(-1, 2).T
    radius = np.sqrt(-2 * np.log((first + 0.5) / 2**32))
    angle = second.view(np.int32) * np.pi / 2**32
    expected = radius * [np.where(second & 1, -1, 1) * np.cos(angle), np.sin(angle)]
    np.testing.assert_allclose(draw(4096, step=3, stream=2), expected.T.ravel(), atol=5e-6)


def test_a_number_does_not_depend_on_where_a_part_starts():
    np.testing.assert_array_equal(draw(4096)[1024:2048], draw(1024, first=1024))


def has_gaussian_moments(x):
    moments = [(1, 0, 1), (2, 1, 2), (3, 0, 15), (4, 3, 96), (6, 15, 10170)]
    return all(
        abs(np.mean(x**n) - mean) < SIGMAS * np.sqrt(variance / x.size)
        for n, mean, variance in moments
    )


def test_moments():
    x = draw(2**21)
    assert has_gaussian_moments(x)
    assert not has_gaussian_moments(1.005 * x)


def test_tails():
    limits = np.array([2.0, 3.0, 4.0, 4.5, 5.0])
    counts = np.zeros((2, limits.size))
    for step in range(16):
        x = draw(2**22, step=step)
        x = x[np.abs(x) > 2, None]
        counts += [(x > limits).sum(axis=0), (x < -limits).sum(axis=0)]
    expected = 2**26 * stats.norm.sf(limits)
    assert np.all(np.abs(counts - expected) < SIGMAS * np.sqrt(expected))


@pytest.mark.parametrize("across", ["cells", "steps", "streams", "realizations"])
@pytest.mark.parametrize("lag", [1, 2, 4, 64])
def test_no_correlation(across, lag):
    count, key = 2**19, derive_seed(1, "dk", 0)
    x = draw(count, key)
    y = {
        "cells": lambda: np.roll(x, lag),
        "steps": lambda: draw(count, key, step=lag),
        "streams": lambda: draw(count, key, stream=lag),
        "realizations": lambda: draw(count, derive_seed(1, "dk", lag)),
    }[across]()
    assert abs(np.mean(x * y)) < SIGMAS / np.sqrt(count)
    assert abs(np.mean((x**2 - 1) * (y**2 - 1))) < SIGMAS * 2 / np.sqrt(count)


@pytest.mark.parametrize(
    ("n", "p"),
    [
        (3, 0.2),
        (40, 0.2),
        (40, 0.9),
        (25, 0.5),
        (59, 0.5),
        (61, 0.5),
        (160, 0.2),
        (5000, 1e-3),
        (5000, 0.3),
        (1e9, 0.2),
        (1e15, 0.4),
        (2.0**60, 3e-17),
        (2.0**60, 1e-12),
    ],
)
def test_binomial_draws_have_the_exact_distribution(n, p):
    draws, room = np.zeros(1_000_000), room_for_draws(1)[0]
    for first in range(0, draws.size, 1000):
        trials, chances = np.full(1000, float(n)), np.full(1000, p)
        binomials(trials, chances, draws[first : first + 1000], room, 5, 0, 0, first)
    spread = np.sqrt(n * p * (1 - p))
    edges = np.unique(np.clip(np.floor(n * p + spread * np.linspace(-4, 4, 33)), 0, n - 1))
    observed = np.bincount(np.searchsorted(edges, draws), minlength=edges.size + 1)

    def fit(p):
        below = stats.binom.cdf(edges, n, p)
        return stats.chisquare(observed, draws.size * np.diff([0, *below, 1])).pvalue

    assert fit(p) > 1e-4
    assert fit(p + 0.02 * spread / n) < 1e-4


@numba.njit
def uniform_numbers(count, key, step, stream):
    """Those behind the binomial draws, less one half."""
    out = np.zeros(count)
    for i in range(count):
        first = np.int32(philox_words(key, step, stream, i // 4)[i % 4])
        out[i] = (first + (philox_words(key, step, stream + 1, i)[0] + 0.5) / 2**32) / 2**32
    return out


@pytest.mark.parametrize(
    ("least", "most"), [(1e-9, 1), (0.1, 24), (5, 40), (14, 60), (30, 3e3), (1e3, 1e9), (1e-3, 1e6)]
)
@pytest.mark.parametrize("count", [200_003, pytest.param(10**7, marks=pytest.mark.validate)])
def test_each_binomial_draw_is_the_quantile_of_its_uniform_number(least, most, count):
    """Whichever estimate its neighbours lead to, for any mean in this range and any p."""
    generator = np.random.default_rng(3)
    means = least * (most / least) ** generator.random(count)
    n = np.ceil(2 * means / generator.random(count) ** 3)
    p, draws = means / n, np.zeros(count)
    binomials(n, p, draws, room_for_draws(1)[0], 5, 2, 9, 0)
    u = 0.5 + uniform_numbers(count, 5, 2, 9)
    assert np.all(stats.binom.cdf(draws - 1, n, p) < u + 1e-11)
    assert np.all(stats.binom.cdf(draws, n, p) > u - 1e-11)


@numba.njit
def quantile(n, p, u, rest):
    return binomial_quantile(n, p, u, rest)


@pytest.mark.parametrize(("n", "p"), [(9, 0.5), (90, 0.3), (1e3, 0.3), (3e3, 0.2), (1e9, 1e-6)])
def test_the_quantile_holds_far_out_in_the_tails(n, p):
    for tail in np.geomspace(1e-12, 0.5, 200):
        low, high = quantile(float(n), p, tail, 1 - tail), quantile(float(n), p, 1 - tail, tail)
        assert stats.binom.cdf(low - 1, n, p) - 1e-14 < tail < stats.binom.cdf(low, n, p) + 1e-14
        assert stats.binom.sf(high, n, p) - 1e-13 < tail < stats.binom.sf(high - 1, n, p) + 1e-13


@pytest.mark.parametrize("p", [1e-6, 0.01, 0.1, 0.3, 0.5])
@pytest.mark.parametrize(
    ("variances", "reach", "bound"),
    [(np.geomspace(7, 3e3, 500), 3.6, 1), (np.geomspace(400, 1e5, 20), 9.5, 2)],
)
def test_the_normal_quantiles_error_is_within_its_bound_at_every_jump(p, variances, reach, bound):
    for n in np.ceil(variances / (p * (1 - p))):
        mean, deviation = n * p, np.sqrt(n * p * (1 - p))
        k = np.unique(np.clip(np.rint(mean + deviation * np.linspace(-10, 12, 150)), 1, n))
        below, above = stats.binom.cdf(k - 1, n, p), stats.binom.sf(k - 1, n, p)
        w = np.sign(below - above) * -special.ndtri(np.minimum(below, above))
        near = np.abs(w) < reach
        shift, error = skewed_normal.py_func(w[near], deviation, np.float64(p))
        assert np.all(np.abs(mean + shift - k[near]) < bound * error)


def test_certain_outcomes_are_drawn_as_they_are():
    n, p = np.tile([[0, 0, 7, 7, 1e15, 1e15], [0.3, 1, 0, 1, 0, 1]], 100_000)
    draws = np.full(n.size, np.nan)
    binomials(n, p, draws, room_for_draws(1)[0], 1, 2, 3, 0)
    np.testing.assert_array_equal(draws, n * p)


@pytest.mark.parametrize("first", [1, 2, 3, 1025])
def test_binomial_draws_must_begin_at_a_multiple_of_four(first):
    """Four draws share a counter, so any other start would repeat its neighbours' numbers."""
    n, p, draws = np.full(8, 9.0), np.full(8, 0.3), np.full(8, -1.0)
    with pytest.raises(ValueError, match="multiple of 4"):
        binomials(n, p, draws, room_for_draws(1)[0], 1, 2, 3, first)
    assert np.all(draws == -1)
