"""Runs in which nothing is there or nothing changes end, and are drawn, without a warning."""

from pathlib import Path

import numpy as np
import pytest

from dkrun import open_result
from dkrun.plotting import histogram

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning")


@pytest.fixture
def run(dkrun):
    """Simulates tiny.yaml with these settings."""

    def simulate(*settings):
        outcome = dkrun("simulate tiny.yaml --workers 1", *(f"--set={each}" for each in settings))
        assert outcome.status == 0, outcome.err
        return outcome

    return simulate


def test_an_empty_cell_adds_nothing_to_an_observable_that_is_infinite_there(run):
    run(
        "model={name: custom, diffusivity: 0}",
        "initial={kind: formula, density: 'x < 0.5'}",
        "output.observe.entropy=log(rho)",
        "framework=deterministic",
    )
    with open_result("tiny.h5") as result:
        (series,) = result.series
        assert series["observed_entropy"] == pytest.approx(np.log(2))


def test_an_animation_of_a_box_that_stays_empty(run, dkrun):
    run(
        "model={name: custom, reactions: {0 -> A: 1e-9}}",
        "initial={kind: formula, amounts: as_written, density: 0}",
        "framework=particles",
    )
    assert dkrun("plot tiny.h5 -o empty.gif --dpi 30").status == 0
    assert Path("empty.gif").stat().st_size


def test_a_run_with_log_spacing_that_stops_at_once_is_drawn(run, dkrun):
    run("output.spacing=log", "output.observe.centre=x", "time.stop_when=centre > 0")
    assert dkrun("plot tiny.h5 --kind observed --dpi 30").status == 0


@pytest.mark.parametrize("value", [0, 1e-20, -0.02, 1, 1e20])
@pytest.mark.parametrize("rounding", [0, 3e-16])
def test_values_that_differ_only_by_rounding_share_a_bin(value, rounding):
    values = value * (1 + rounding * np.arange(3))
    assert np.histogram(values, histogram._edges([values]))[0].tolist() == [3]


def test_the_largest_value_lies_in_the_last_bin():
    values = np.array([4.580063866290567, 4.6, 6.591673732008658])
    assert np.histogram(values, histogram._edges([values]))[0].sum() == 3


def test_a_diffusivity_that_is_infinite_beside_a_reservoir_fails_the_run(dkrun):
    settings = [
        "model={name: custom, diffusivity: 10/rho_G, kernel: 'r <= 0.15'}",
        "grid.boundary={reservoir: 0.5}",
        "framework=particles",
        "N=4",
        "time.end=0.1",
    ]
    outcome = dkrun("simulate tiny.yaml --workers 1", *(f"--set={each}" for each in settings))
    assert outcome.status == 1
    assert "10/rho_G" in outcome.err
