"""`converge` compares currents, and is not held up by one that is 0."""

import numpy as np
import pytest

from dkrun.analysis.comparison import bound_if_zero
from tests.analysis.test_convergence import row, studied
from tests.systems import configure, custom

OUTPUT = {"currents": {"J": [1]}, "measure": ["flux"], "samples": 11, "snapshots": 2}


def ring(model, cells, framework, **keys):
    return configure(model, [cells], framework=framework, output=OUTPUT, **keys)


def test_a_washboards_current_and_flux_need_a_fine_grid():
    model = custom(external_potential="2*cos(4*pi*x)", drift=[5])
    coarse, fine = (studied(ring(model, n, "deterministic", end=0.4)) for n in (6, 64))
    for quantity in ("current_J", "mean_flux"):
        assert row(coarse, "grid", quantity).verdict == "not converged"
        assert row(fine, "grid", quantity).verdict == "converged"
    assert fine.converged


def test_a_noisy_variance_is_a_note_beside_a_converged_current():
    report = studied(ring(custom(0.1, drift=[3]), 8, "particles", realizations=16))
    assert row(report, "step", "current_J").value == pytest.approx(3, rel=0.01)
    assert row(report, "step", "current_J").verdict == "converged"
    assert row(report, "step", "current_J_variance").verdict == "too noisy to tell"
    assert "current_J_variance" in " ".join(report.notes)
    assert "current_J" not in " ".join(report.advice)


def test_a_clear_but_noisy_current_asks_for_realizations():
    report = studied(ring(custom(0.1, drift=[0.2]), 8, "dk", realizations=16))
    assert row(report, "grid", "current_J").verdict == "too noisy to tell"
    assert "current_J" in " ".join(report.advice)


@pytest.mark.parametrize("framework", ["dk", "deterministic"])
def test_no_current_in_equilibrium_does_not_block(framework):
    model = custom(external_potential="0.5*cos(2*pi*x)")
    report = studied(ring(model, 16, framework, N=10**5, realizations=16))
    assert "current_J" not in " ".join(report.advice)
    assert "mean_flux is too weak or too noisy" in " ".join(report.notes)
    assert ("current_J is 0 within its noise" in " ".join(report.notes)) == (framework == "dk")


def test_a_current_that_is_only_the_grids_error_is_called_so():
    config = configure(
        custom(0.1, drift=["y**2 - 1/3", 0]),
        [4, 8],
        framework="deterministic",
        boundary={"x": "periodic", "y": "reflecting"},
        output=OUTPUT | {"currents": {"J": [1, 0]}},
    )
    report = studied(config)
    assert row(report, "grid", "current_J").verdict == "cannot be told from 0"
    assert "current_J tends to 0 as the grid is refined" in " ".join(report.notes)
    assert "current_J" not in " ".join(report.advice)


@pytest.mark.parametrize(("mean", "least", "most"), [(0, 0.97, 1), (2, 0, 0.03)])
def test_how_often_a_mean_is_taken_for_zero(mean, least, most):
    draws = mean + np.random.default_rng(1).normal(size=(500, 2, 8))
    assert least <= np.mean([bound_if_zero(*each) is not None for each in draws]) <= most
