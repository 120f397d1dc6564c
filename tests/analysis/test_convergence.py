"""`converge` passes what is resolved, flags what is not, and says when it cannot tell."""

import json
from pathlib import Path

import numpy as np
import pytest

from dkrun import converge, load_config
from dkrun.analysis.comparison import Judge, Refinement
from dkrun.analysis.fluctuations import fluctuations
from dkrun.cli.examples import example_files
from tests.cli.conftest import dkrun
from tests.physics.test_fronts import spreading
from tests.physics.test_resolution import PACKET
from tests.systems import configure, custom, formula, kuramoto, within_error

__all__ = ["dkrun"]


def studied(config, tolerance=0.02, **changes):
    return converge(load_config(config, changes), tolerance, workers=1, quiet=True)


def row(report, refinement, quantity):
    (found,) = [
        c for c in report.comparisons if (c.refinement, c.quantity) == (refinement, quantity)
    ]
    return found


def test_numerical_diffusion_is_flagged_with_status_3(dkrun):
    Path("packet.yaml").write_text(PACKET.updated({"framework": "deterministic"}).to_yaml())
    status, out, _ = dkrun("converge packet.yaml --workers 1")
    assert status == 3
    assert "raise grid.shape to" in out
    status, out, _ = dkrun(
        "converge packet.yaml --workers 1 --json --set grid.shape=400 --tolerance 0.1"
    )
    assert (status, json.loads(out)["converged"]) == (0, True)
    assert sorted(path.name for path in Path().iterdir()) == ["packet.yaml", "tiny.yaml"]
    assert dkrun("converge packet.yaml --tolerance 2").status == 2


@pytest.mark.parametrize(
    "framework", ["dk", "deterministic", pytest.param("particles", marks=pytest.mark.validate)]
)
def test_the_sedimentation_example_passes(framework):
    report = studied(example_files()["sedimentation"], framework=framework)
    assert report.converged
    assert row(report, "step", "mean_density").verdict == "converged"


@pytest.mark.parametrize("dt", ["auto", 1e-4])
def test_the_extrapolated_value_is_nearer_to_the_exact_one(dt):
    initial = {"kind": "gaussian", "width": 0.08}
    config = configure(custom(), [32], end=0.03, dt=dt, framework="deterministic", initial=initial)
    found = row(
        studied(config, output={"average_from": 0.03, "samples": 2, "snapshots": 2}),
        "grid",
        "pattern_power",
    )
    exact = 2 * np.exp(-((2 * np.pi) ** 2) * (0.08**2 + 2 * 0.03))
    assert abs(found.extrapolated - exact) < abs(found.refined - exact) / 3
    assert abs(found.refined - exact) < abs(found.value - exact) / 3


def test_the_step_of_model_iis_particles_is_flagged_and_their_grid_left_alone():
    report = studied(
        spreading((80,), N=200, realizations=500, framework="particles"), output={"samples": 2}
    )
    found = row(report, "step", "effective_diffusivity")
    assert found.verdict == "not converged"
    assert 1 < found.extrapolated < found.refined < found.value
    assert "lower time.dt_scale" in report.advice[0]
    assert "the grid is part of the model" in " ".join(report.notes)
    assert {each.refinement for each in report.comparisons} == {"step"}


def test_too_much_noise_is_said_with_the_realizations_needed():
    report = studied(configure(kuramoto(1), [16], end=0.3, framework="dk"))
    assert not report.converged
    assert {each.verdict for each in report.comparisons} == {"too noisy to tell"}
    assert int(report.advice[0].rsplit("realizations: ", 1)[1]) > 1000


@pytest.mark.parametrize(
    ("shift", "noise", "verdict"),
    [(0, 0.002, "converged"), (0.05, 0.01, "not converged"), (0, 0.2, "too noisy to tell")],
)
def test_noise_alone_is_not_taken_for_a_change(shift, noise, verdict):
    judge, found = Judge("dk", Refinement("step", 2, 1.0), 0.02), []
    for given, refined in 1 + noise * np.random.default_rng(1).normal(size=(200, 2, 8, 30)):
        found.append(judge.numbers("x", given[:, 0], refined[:, 0] + shift, 1, 0).verdict)
        found.append(judge.profiles("x", given, refined + shift).verdict)
    assert found.count(verdict) > 0.9 * len(found)


def counted(framework, observe, **keys):
    """An ideal gas with cells of width 1, and samples a tenth of h²/D apart."""
    output = {"samples": 401, "snapshots": 2, "average_from": 0, "observe": observe}
    return configure(
        custom(), [16], length=16, end=40, N=1600, framework=framework, output=output, **keys
    )


def test_a_fields_box_counts_are_not_converged_in_the_grid():
    report = studied(counted("dk", {"a": "x < 4", "all": "1"}), 0.1, **{"time.dt": 0.002})
    found = row(report, "grid", "mean square change of observed_a")
    # Each of the two edges gives 2·N·ρ·s·exp(−2s)·(I₀ + I₁)(2s) with hops, for s = D·τ/h².
    assert found.value * 1600**2 == pytest.approx(36.4, rel=0.1)
    assert (found.verdict, found.extrapolated) == ("not converged", None)
    assert any("change of observed_a" in each and "grid.shape" in each for each in report.advice)
    assert not [each for each in report.comparisons if "of observed_all" in each.quantity]


def test_a_variance_that_is_only_noisy_gets_a_note_and_does_not_block():
    config = counted("particles", {"a": "x < 4"}, boundary="reflecting")
    report = studied(config, 0.1, **{"output.samples": 41})
    found = row(report, "step", "variance of observed_a")
    assert found.verdict == "too noisy to tell"
    assert report.converged
    assert "variance of observed_a" in " ".join(report.notes)
    assert "the grid is not refined" in " ".join(report.notes)


def test_fluctuations_leave_out_a_trend_even_with_one_realization_a_batch():
    trend, noise = np.linspace(0, 1e4, 4000), np.random.default_rng(1).normal(size=(8, 1, 4000))
    found = {name: each.mean() for name, each in fluctuations(trend + 3 * noise, 1.0)}
    assert found == pytest.approx({"variance": 9, "mean square change": 18}, rel=0.04)
    assert not any(each.any() for _, each in fluctuations(trend + 1e-13 * noise, 1.0))
    assert [name for name, _ in fluctuations(noise[..., :1], 1.0)] == ["variance"]


def test_realizations_that_stop_early_have_no_fluctuations_to_compare():
    config = counted("particles", {"a": "x < 4"})
    report = studied(config, **{"time.stop_when": "a > 0.27", "output.samples": 41})
    assert "no fluctuations are compared" in " ".join(report.notes)
    assert not [each for each in report.comparisons if " of observed_a" in each.quantity]


def test_a_passage_time_has_not_converged_while_the_samples_are_too_far_apart():
    config = configure(custom(), [32], end=2, boundary="absorbing", framework="deterministic")
    config = config.updated({"time.stop_when": "mass < 0.5"})
    (advice,) = studied(config).advice
    assert "raise output.samples to 401" in advice
    report = studied(config, **{"output.samples": 401})
    assert report.converged
    assert row(report, "samples", "first_passage_time").refined == pytest.approx(0.04918, rel=0.003)


def test_all_batches_decide_together_that_the_survival_curve_is_flat(caplog):
    """One particle dies with the chance 1/3, and otherwise turns into a stable one."""
    model = custom(0, species=["A", "B"], reactions={"A -> 0": 1, "A -> B": 2})
    start = formula({"A": "1", "B": "0"}, amounts="as_written")
    config = configure(model, [2], end=4, N=1, framework="dk", realizations=64, initial=start)
    report = studied(
        config, **{"time.stop_when": "mass < 0.5", "time.dt": 0.1, "output.samples": 11}
    )
    assert "has gone flat" in " ".join(report.notes)
    assert within_error(row(report, "step", "passed_share").value, 1 / 3, np.sqrt(2 / 9 / 64))
    assert "first_passage_time" not in {each.quantity for each in report.comparisons}
    assert "exponential tail" not in caplog.text


def test_the_grid_is_refined_for_particles_whose_start_it_shapes():
    config = configure(
        custom(),
        [8],
        end=1e-5,
        N=20_000,
        boundary="reflecting",
        framework="particles",
        initial=formula("exp(-(x - 0.5)**2/0.005)"),
        output={"samples": 3, "observe": {"width": "(x - 0.5)**2"}},
    )
    report = studied(config)
    assert row(report, "grid", "observed_width").verdict == "not converged"
    assert "their start is drawn" in " ".join(report.notes)
    tied = studied(config, **{"initial.perturbation": 0.01})
    assert {each.refinement for each in tied.comparisons} == {"step"}
    assert "its resolution is not tested" in " ".join(tied.notes)
