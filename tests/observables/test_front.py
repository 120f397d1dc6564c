import numpy as np
import pytest

from dkrun.cli.summary import closing_summary
from dkrun.numerics.fits import fit_power_law
from dkrun.numerics.grid import Grid
from dkrun.observables.effective_diffusivity import effective_diffusivity
from dkrun.observables.front import (
    fit_front,
    front_position,
    reaches_wall,
)
from tests.systems import configure, custom, finished


def test_the_front_is_the_rightmost_cell_at_the_threshold():
    profiles = np.array([[0, 1, 0.01, 0.009], [1, 0, 0, 1], [0, 0, 0, 0]])
    fronts = front_position(profiles, Grid((4,), (2.0,), periodic=(False,)), 0.01)
    np.testing.assert_array_equal(fronts, [0.25, 0.75, np.nan])


def test_effective_diffusivity_is_the_slope_through_the_origin():
    mean, variance = np.random.default_rng(0).random((2, 30))
    slope = np.linalg.lstsq(mean[:, None] ** 2, mean**2 + variance)[0][0]
    assert effective_diffusivity(mean, variance) == pytest.approx(slope, rel=1e-12)


@pytest.mark.parametrize("cell", [(0, 2), (4, 2), (2, 0), (2, 4)])
def test_each_wall_is_watched(cell):
    first = np.zeros((5, 5))
    first[2, 2] = 1
    later = first.copy()
    later[1:4, 1:4] = 1
    assert not reaches_wall(first, later, 0.01)
    later[cell] = 0.01
    assert reaches_wall(first, later, 0.01)
    assert not reaches_wall(later, later, 0.01)


def test_a_power_law_fit_matches_polyfit_and_skips_what_has_no_logarithm():
    x = np.arange(1.0, 9)
    y = 3 * x**-0.7 * np.exp(0.05 * np.random.default_rng(0).normal(size=8))
    (slope, intercept), covariance = np.polyfit(np.log(x), np.log(y), 1, cov=True)
    law = fit_power_law([*x, 0, 9], [*y, 1, np.nan])
    assert law == pytest.approx((slope, np.exp(intercept), np.sqrt(covariance[0, 0])))
    assert fit_power_law([1, 1], [2, 3]) is None


def test_the_front_fit_forgets_the_start():
    time = np.linspace(0, 1, 101)
    front = np.maximum(2 * time ** (1 / 3), 0.8)
    assert fit_front(time, front)[:2] == pytest.approx((1 / 3, 2))


GAUSSIAN = {"kind": "gaussian", "width": 0.05}


@pytest.mark.parametrize("framework", ["dk", "deterministic"])
@pytest.mark.parametrize(
    ("model", "keys"),
    [
        (custom(pair_potential="-12*exp(-(r/0.1)**2)"), {}),
        (custom(pair_potential="-12*exp(-(r/0.1)**2)"), {"initial": GAUSSIAN}),
        (
            custom(external_potential="50*(x - 0.5)**2"),
            {"initial": GAUSSIAN, "boundary": "reflecting"},
        ),
    ],
)
def test_a_cluster_has_no_front(tmp_path, caplog, model, keys, framework):
    config = configure(model, [128], end=0.2, N=10**5, framework=framework, **keys)
    with finished(config, tmp_path) as result:
        assert result.summary()[0]["front_position"] is None
        assert "front at" not in closing_summary(result)
    assert "front" not in caplog.text


@pytest.mark.parametrize("length", [1e-6, 1000])
def test_a_threshold_that_does_not_suit_the_units_is_named(tmp_path, caplog, length):
    def front(length, **changes):
        initial = {"kind": "gaussian", "width": 0.05 * length}
        config = configure(custom(length**2), [64], length=length, end=0.002, initial=initial)
        with finished(config, tmp_path, framework="deterministic", **changes) as result:
            return result.summary()[0]["front_position"]

    assert front(length) is None
    (warning,) = caplog.messages
    assert "output.front_threshold" in warning
    assert front(length, output__front_threshold=0.01 / length) == pytest.approx(front(1) * length)
    assert caplog.messages == [warning]
