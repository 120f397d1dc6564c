"""What the grid or the step does not resolve is right, refused, or warned of with its cause."""

import re

import numpy as np
import pytest

from dkrun import InputError, RunError, load_config
from dkrun.cli.examples import example_files
from dkrun.cli.summary import closing_summary
from dkrun.solvers.choice import choose
from tests.systems import configure, custom, finished, model_iv, started

PACKET = configure(
    custom("0.0005", external_potential="0.5*(x - 0.9)**2"),
    [100],
    end=0.5,
    N=10**7,
    boundary="reflecting",
    initial={"kind": "gaussian", "width": 0.0005**0.5},
)
OPINIONS = configure(
    custom(pair_potential="150*((r/0.1)**2 - 1)*(r < 0.1)"),
    [128],
    end=0.002,
    framework="deterministic",
    initial={"kind": "gaussian", "width": 0.02},
)


def variance(series):
    x, rho = series["x"], series.frame("density", -1)
    return np.cov(x, aweights=np.maximum(rho, 0), ddof=0)


@pytest.mark.parametrize(
    ("framework", "scheme"), [("deterministic", "auto"), ("dk", "auto"), ("dk", "lattice")]
)
def test_numerical_diffusion_is_warned_of(tmp_path, caplog, framework, scheme):
    with finished(PACKET, tmp_path, framework=framework, scheme=scheme) as result:
        assert variance(result[framework]) > 1.5 * 0.0005
    assert re.search(r"Péclet number .* about 8", caplog.text)


def test_the_grid_that_the_warning_names_is_fine_enough(tmp_path, caplog):
    finished(PACKET, tmp_path, framework="deterministic").close()
    cells = int(re.search(r"grid.shape to \[(\d+)", caplog.text)[1])
    caplog.clear()
    with finished(PACKET, tmp_path, framework="deterministic", grid__shape=cells) as result:
        assert variance(result["deterministic"]) == pytest.approx(0.0005, rel=0.02)
    assert not caplog.text


def test_a_state_without_flux_is_not_warned_of(tmp_path, caplog):
    model = custom("0.02", external_potential="x")
    config = configure(model, [50], boundary="reflecting", N=10**5, initial="steady")
    finished(config, tmp_path, framework=["dk", "deterministic"]).close()
    assert not caplog.text


@pytest.mark.parametrize("framework", ["particles", "dk", "lattice", "deterministic"])
@pytest.mark.parametrize("span", [0.3, 1.1, 7.5])
def test_dt_scale_shortens_a_step_that_output_times_set(framework, span):
    config, steps = configure(custom(external_potential="x"), [16], boundary="reflecting"), []
    interval = span * started(config, framework).dt
    for scale in 1, 0.5, 0.1:
        solver = started(config.updated({"time.dt_scale": scale}), framework)
        for sample in range(1, 6):
            while solver.time < sample * interval:
                solver.advance(sample * interval, 3)
        steps.append(solver.steps)
    assert steps[0] >= 5 * np.ceil(span)
    measured = 0.15 * (framework == "particles")  # Their bound is measured anew, with its noise.
    assert steps == pytest.approx([factor * steps[0] for factor in (1, 2, 10)], rel=measured)


def test_dt_scale_beside_a_given_step_is_warned_of(tmp_path, caplog):
    config = configure("I", [16], end=0.01, dt=1e-4, framework="deterministic")
    finished(config, tmp_path, time__dt_scale=0.5).close()
    assert "dt_scale has no effect" in caplog.text


@pytest.mark.parametrize("cells", [16, 64])
@pytest.mark.parametrize("D", ["where(x < 0.5, 0.1, 1)", "0.505 + 0.495*tanh((x - 0.5)/0.03)"])
def test_ficks_law_written_as_a_potential_keeps_the_uniform_state(D, cells):
    model = custom(D, external_potential=f"-({D})")
    config = configure(model, [cells], boundary="reflecting", initial={"perturbation": 0})
    solver = started(config, "deterministic")
    solver.advance(1.0)
    np.testing.assert_allclose(solver.density(), 1, rtol=1e-10)


@pytest.mark.parametrize(
    ("potential", "shape"),
    [
        ("3*((x - 0.37)**2 + (y - 0.63)**2 < 0.1**2)", [40, 40]),
        ("3*((x - 0.37)**2 + (y - 0.63)**2 + (z - 0.17)**2 < 0.04**2)", [12, 12, 12]),
        ("20*cos(2*pi*x) + 0.5*(abs(x - 0.61) < 0.02)*(abs(y - 0.33) < 0.02)", [40, 40]),
        ("tanh(1e8*sin(2*pi*(x - 0.123)))", [40]),
    ],
)
@pytest.mark.parametrize(("framework", "scheme"), [("particles", "auto"), ("dk", "spectral")])
def test_a_step_anywhere_in_the_box_is_refused(tmp_path, potential, shape, framework, scheme):
    config = configure(custom(external_potential=potential), shape, framework=framework)
    with pytest.raises(InputError, match="jumps at x ="):
        finished(config, tmp_path, scheme=scheme)


@pytest.mark.parametrize("potential", ["abs(x - 0.4)*(y - 0.5)**2", "sqrt(abs(x - 0.4321))", "0*x"])
def test_a_kink_is_no_step(tmp_path, potential):
    config = configure(custom(external_potential=potential), [8, 8], boundary="reflecting", N=10)
    with finished(config, tmp_path, framework="particles", time__end=1e-9) as result:
        assert result.status == "complete"


def test_a_pole_between_the_lines_of_the_grid_is_refused(tmp_path):
    model = custom(external_potential="1e-3/sqrt((x - 0.3712)**2 + (y - 0.6345)**2)")
    with pytest.raises(InputError, match=r"singular or undefined at x = 0\.37"):
        finished(configure(model, [8, 8], boundary="reflecting"), tmp_path)


def test_a_rise_between_the_centres_keeps_auto_from_the_spectral_scheme(tmp_path, caplog):
    terms = {"pair_potential": "exp(-(r/0.1)**2)", "external_potential": "tanh(300*sin(2*pi*x))"}
    config = configure(custom(**terms), [64], end=1e-4, framework="deterministic")
    assert choose(config, "deterministic").method == "finite_volume"
    finished(config, tmp_path, scheme="spectral").close()
    assert "too steep for the spectral scheme" in caplog.text


def test_a_cluster_narrower_than_a_cell_runs_in_finite_volumes_with_a_warning(tmp_path, caplog):
    with finished(OPINIONS, tmp_path) as result:
        k, s = (result["deterministic"][name][:30] for name in ("k", "structure_function"))
    np.testing.assert_allclose(s, np.exp(-(k**2) / 30_000), rtol=0.01)
    assert "peaks no wider than a cell" in caplog.text
    with pytest.raises(RunError, match="scheme: finite_volume"):
        finished(OPINIONS, tmp_path, scheme="spectral")


def test_ringing_is_not_blamed_on_the_number_of_particles(tmp_path, caplog):
    config = configure(model_iv(0.04), [64], end=10, N=10**6, framework="dk")
    finished(config, tmp_path).close()
    assert re.search("negative mass reaches .* does not resolve", caplog.text)
    assert "lattice" not in caplog.text


def test_a_quench_does_not_outrun_the_spectral_step(tmp_path):
    model = custom(pair_potential="-400*exp(-(r/0.2)**2)")
    config = configure(model, [256], end=0.02, framework="deterministic", scheme="spectral")
    with finished(config, tmp_path, output__samples=3) as result:
        assert result["deterministic"]["negative_mass"].max() < 1e-3


def test_the_demo_foretells_its_negative_mass_and_then_gives_it(tmp_path, caplog):
    config = load_config(example_files()["soft_core"], {"framework": "dk", "output": {}})
    with finished(config, tmp_path, time__end=40) as result:
        negative = result["dk"]["negative_mass"].max()
        assert re.search(r"pattern power +\d.*method +spectral", closing_summary(result), re.DOTALL)
    before, after = caplog.messages
    assert "2 particles per cell" in before
    assert f"the negative mass reaches {negative:.0%}" in after
