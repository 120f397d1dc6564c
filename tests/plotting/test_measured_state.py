"""Theory and verdicts follow the masses that a run has, be they another state's or not 1."""

import numpy as np
import pytest

import dkrun
from dkrun.analysis.transitions import find_branches
from dkrun.cli.summary import closing_summary
from dkrun.plotting.runs import Run
from tests.analysis.test_mass_transitions import SCHLOGL, reacting, swept
from tests.systems import agrees, configure, custom, finished, formula, kuramoto

D, K = 0.05, 2 * np.pi


def schlogl_structure(rho, k):
    """N·s(k) at s = 6. In both stable states a uniform change decays at the rate 2."""
    events = 6 + 11 * rho + 6 * rho**2 + rho**3
    return (rho * D * k**2 + events / 2) / (D * k**2 + 2)


def theory_in(axes):
    (line,) = [line for line in axes.lines if "theory" in line.get_label()]
    return line.get_xydata().T


def with_mass(mass, shape="1", **others):
    return formula(f"{mass}*({shape})", amounts="as_written", **others)


@pytest.fixture(scope="module")
def loop(tmp_path_factory):
    output = {"measure": ["correlation"], "samples": 201}
    keys = {"framework": "dk", "N": 20_000, "end": 50, "shape": [16], "output": output}
    config = swept(reacting(SCHLOGL), [6, 7], "up", "down", scheme="finite_volume", **keys)
    with finished(config, tmp_path_factory.mktemp("loop")) as result:
        return result.path


@pytest.mark.parametrize(("branch", "rho", "other"), [("up", 1, 3), ("down", 3, 1)])
def test_each_branch_is_drawn_with_its_own_state(loop, figure, branch, rho, other):
    point = {"at": [("s", 6)], "branch": branch}
    for times in (), (40,):
        k, s = theory_in(figure("structure", loop, times=times, **point).axes[0])
        assert 20_000 * s == pytest.approx(schlogl_structure(rho, k), rel=1e-4)
    lag, F = theory_in(figure("correlation", loop, **point).axes[0])
    expected = schlogl_structure(rho, K) * np.exp(-(D * K**2 + 2) * lag)
    assert pytest.approx(expected, rel=1e-4) == 20_000 * F
    with dkrun.open_result(loop) as result:
        (series,) = result.select(branch=branch, values={"s": 6})
        samples = 20_000 * series["structure_history"][40:, 0]
    assert agrees(samples, schlogl_structure(rho, K))
    assert not agrees(samples, schlogl_structure(other, K))


def test_growth_rates_are_those_of_the_state_of_the_branch(tmp_path, figure):
    config = swept(reacting(SCHLOGL), [6.2, 7], "down", shape=[16])
    finished(config, tmp_path).close()
    k, rate = theory_in(figure("growth", tmp_path / "run.h5", at=[("s", 6.2)]).axes[0])
    rho = np.roots([-1, 6, -11, 6.2]).real.max()
    assert rate == pytest.approx(-11 + 12 * rho - 3 * rho**2 - D * k**2, rel=1e-4)


def test_realizations_in_both_states_get_no_theory_and_no_pattern(tmp_path, figure):
    keys = {"framework": "dk", "end": 10, "realizations": 8, "N": 2000, "initial": with_mass(2)}
    with finished(configure(reacting(SCHLOGL), [8], **keys), tmp_path) as result:
        assert 1.2 < result["dk"].attrs["mass"] < 2.8
        assert "pattern" not in closing_summary(result)
    lines = figure("structure", tmp_path / "run.h5").axes[0].lines
    assert not [line for line in lines if "theory" in line.get_label()]


def test_the_noise_of_reactions_is_no_pattern(tmp_path):
    """Births in threes give the longest waves nearly twice an ideal gas's power."""
    model = custom(0.01, reactions={"0 -> 3 A": 1, "A -> 0": 3})
    keys = {"framework": "dk", "end": 50, "N": 100, "realizations": 8}
    with finished(configure(model, [16], **keys), tmp_path) as result:
        assert result["dk"].attrs["peak_stands_out"]
        assert result["dk"].attrs["pattern_power"] > 0.01
        assert "pattern" not in closing_summary(result)


@pytest.mark.parametrize("mass", [0.05, 20])
def test_the_structure_of_a_mass_matches_its_theory(tmp_path, figure, mass):
    """Kuramoto's longest wave has s = (M/N)/(1 − K·M/2)."""
    N, output = round(20_000 / mass), {"samples": 1001}
    keys = {"framework": "dk", "end": 20, "N": N, "initial": with_mass(mass), "output": output}
    config = configure(kuramoto(1 / mass), [32], **keys)
    assert dkrun.linear_theory(config).structure_function[0] == pytest.approx(2 * mass / N, 1e-4)
    with finished(config, tmp_path) as result:
        assert agrees(result["dk"]["structure_history"][100:, 0], 2 * mass / N)
    _, s = theory_in(figure("structure", tmp_path / "run.h5").axes[0])
    assert s[0] == pytest.approx(2 * mass / N, rel=1e-4)


def twins(model, mass, shape, start="1", **keys):
    """Mass 1 with 4096 particles and W, and the same system as a mass M with 4096/M and W/M."""
    return [
        configure(model(m), shape, N=round(4096 / m), initial=with_mass(m, start), **keys)
        for m in (1, mass)
    ]


@pytest.mark.parametrize("mass", [2**-14, 2**6])
def test_a_scaled_system_gets_the_same_verdicts(tmp_path, mass):
    def model(m):
        potential = f"-K/{m}*(1 + cos(2*pi*r))*(r < 0.5)"
        return custom(pair_potential=potential, parameters={"K": 1})

    sweep = {"parameters": {"model.parameters.K": [1, 1.9, 2.2, 4]}}
    keys = {"framework": ["dk", "deterministic"], "sweep": sweep, "end": 4}
    found = []
    for m, config in zip(
        (1, mass), twins(model, mass, [32], "1 + 0.01*cos(2*pi*x)", **keys), strict=True
    ):
        with finished(config, tmp_path) as result:
            runs = [Run(result.path, series) for series in result.series]
            states = [state for branch in find_branches(result) for state in branch.states]
            attrs = [series.attrs for series in result.series]
            verdicts = (
                [(state.phase, state.drifting) for state in states],
                [(each["peak_stands_out"], each["drifting"]) for each in attrs],
                [(run.wanders, run.is_transient) for run in runs],
            )
            found.append((verdicts, [state.power / m**2 for state in states]))
    assert {"uniform", "patterned"} <= {phase for phase, _ in found[0][0][0]}
    assert found[1][0] == found[0][0]
    assert found[1][1] == pytest.approx(found[0][1], rel=1e-3, abs=1e-12)


@pytest.mark.parametrize("mass", [2**-10, 2**6])
def test_a_scaled_system_has_the_same_clusters_and_pictures(tmp_path, figure, mass):
    keys = {"framework": "dk", "end": 0.001, "output": {"measure": ["clusters"]}, "length": [1, 1]}
    start = "1 + 0.9*cos(8*pi*x)*cos(8*pi*y)"
    found = []
    for m, config in zip(
        (1, mass), twins(lambda _: custom(0.1), mass, [64, 64], start, **keys), strict=True
    ):
        with finished(config, tmp_path, f"mass {m}") as result:
            count = result["dk"]["cluster_count"]
        image = figure("density", result.path).axes[0].images[0].get_array()
        found.append((count, image, figure("structure", result.path).axes[0].get_ylim()[0] / m**2))
    assert found[0][0].max() > 0
    assert found[1][1].mean() == pytest.approx(1)
    for scaled, unit in zip(*found[::-1], strict=True):
        assert np.allclose(scaled, unit, rtol=1e-6, atol=0)


@pytest.mark.parametrize("mass", [1e-12, 1e3])
def test_growth_rates_are_measured_at_any_mass(tmp_path, figure, mass):
    start = with_mass(mass, "1 + 0.001*cos(2*pi*x)")
    config = configure(kuramoto(1 / mass), [32], end=0.1, framework="deterministic", initial=start)
    finished(config, tmp_path).close()
    k, rate = figure("growth", tmp_path / "run.h5").axes[0].lines[-1].get_xydata()[0]
    assert (k, rate) == pytest.approx((K, -(K**2) / 2), rel=0.01)
