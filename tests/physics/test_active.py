"""Active Brownian and run-and-tumble particles, against exact results."""

import numpy as np
import pytest

import dkrun
from dkrun.errors import InputError
from dkrun.solvers.choice import choose, make_solver
from dkrun.solvers.processes.base import Process
from tests.systems import (
    FRAMEWORKS,
    NOISY,
    agrees,
    configure,
    custom,
    finished,
    formula,
    mixture,
    series,
    slow,
    started,
    structure_series,
    with_wrong_noise,
    within_error,
)

TURNING = {
    1: {"tumble_rate": 5},
    2: {"rotational_diffusivity": 3, "tumble_rate": 2},
    3: {"rotational_diffusivity": 2, "tumble_rate": 1},
}


def exact_msd(d, D, v, t, gamma=5):
    return 2 * d * D * t + 2 * (v / gamma) ** 2 * (gamma * t + np.expm1(-gamma * t))


@pytest.mark.parametrize("d", [1, 2, 3])
def test_the_mean_square_displacement_of_particles(d):
    config = configure(
        custom(0.05, speed=2, **TURNING[d]), [4] * d, N=50_000, output={"measure": "msd"}
    )
    t = np.array([0.1, 0.4, 2])
    found = series(
        started(config, "particles"), t, lambda solver: solver.mean_square_displacement()
    )
    assert within_error(found / exact_msd(d, 0.05, 2, t), 1, np.sqrt(2 / d / config.N))


@pytest.mark.parametrize("framework", ["dk", "lattice", "deterministic"])
@pytest.mark.parametrize(("shape", "headings"), [([400], None), ([160, 4], 3), ([160, 4], 8)])
def test_the_mean_square_displacement_of_fields(framework, shape, headings):
    d, D, N = len(shape), 0.15, 10**6
    config = configure(
        custom(D, speed=1, **TURNING[d]),
        shape,
        length=[6, 1][:d],
        origin=[-3, 0][:d],
        initial=formula("exp(-x**2/0.1)"),
        N=N,
    )
    solver = started(config.updated({"grid.headings": headings, "time.dt_scale": 0.3}), framework)
    x2 = solver.grid.coordinates()["x"] ** 2 * solver.grid.cell_volume
    before, after = series(solver, [0, 0.6], lambda solver: (solver.density() * x2).sum())
    assert within_error(
        after - before,
        exact_msd(d, D, 1, 0.6) / d,
        after * np.sqrt(2 / N) if framework in NOISY else 1e-6,
    )


@pytest.mark.parametrize("framework", FRAMEWORKS)
@pytest.mark.parametrize(("shape", "boundary"), [([32], "periodic"), ([16, 4], "reflecting")])
def test_the_density_is_inverse_to_the_speed_also_between_walls(framework, shape, boundary):
    model = custom(0, speed="2 + cos(2*pi*x)", **TURNING[len(shape)])
    solver = started(
        configure(
            model, shape, boundary=boundary, N=10**4 * (1 if framework == "particles" else 100)
        ),
        framework,
    )
    wave = np.cos(2 * np.pi * solver.grid.coordinates()["x"])
    found = series(solver, np.arange(4, 10, 0.1), lambda solver: (solver.density() * wave).mean())
    window = np.sinc(1 / shape[0]) if framework == "particles" else 1
    assert agrees(found, (3**0.5 - 2) * window, bias=1e-3 if framework == "deterministic" else 0)


@pytest.mark.parametrize("framework", FRAMEWORKS)
def test_the_run_and_tumble_profile_in_a_trap(framework):
    """ρ ∝ (1 − (μx/v)²)^(γ/2μ − 1) has the variance (v/μ)²/(γ/μ + 1)."""
    cells = 1500 if framework == "lattice" else 128
    model = custom(0, speed=2, tumble_rate=16, external_potential="x**2")
    config = configure(
        model,
        [cells],
        length=2.4,
        origin=[-1.2],
        boundary="reflecting",
        initial=formula("exp(-x**2/0.15)"),
        N=4000 * (1 if framework != "dk" else 100),
    )
    solver = started(config, framework)
    x = solver.grid.centres()[0]
    rho = series(solver, np.arange(2, 8, 0.1)) * solver.grid.cell_volume
    expected = np.maximum(1 - x**2, 0) ** 3
    for weights in x**2, np.abs(x) > 0.6:
        assert agrees(
            rho @ weights,
            expected @ weights / expected.sum(),
            bias=0.01 if framework == "lattice" else 0.002,
        )


FREE_SWIMMERS = [([64], 0), ([12, 10], 0), ([12, 10], 0.05)]


def free_swimmers(shape, D, N):
    model = custom(D, speed=2, **TURNING[len(shape)])
    return configure(model, shape, N=N, boundary="reflecting" if D else "periodic")


def variances(solver):
    """The variance among the cells at each time. Poisson's is (cells − 1)/N."""
    rho = series(solver, np.arange(1, 6, 0.05))
    return ((rho - 1) ** 2).reshape(len(rho), -1).mean(axis=1)


@pytest.mark.parametrize("framework", NOISY)
@pytest.mark.parametrize(("shape", "D"), FREE_SWIMMERS)
def test_free_swimmers_have_poissons_variance(framework, shape, D):
    N, cells = 1000 if framework == "particles" else 200_000, np.prod(shape)
    config = free_swimmers(shape, D, N)
    for each, right in (config, True), (with_wrong_noise(config), False):
        assert agrees(variances(started(each, framework)), (cells - 1) / N) is right


class Upwinding(Process):
    """What an upwind flux adds to a centred one: −|v·e|·(ρ in the next cell − ρ)/2 on each face."""

    def step(self, key, dt):
        grid, amounts = self.store.grid, self.store.by_heading[0]
        rho = amounts.reshape(-1, *grid.shape)
        angles = 2 * np.pi * (np.arange(len(rho)) + (grid.dimension - 1) / 2) / len(rho)
        for axis, h in enumerate(grid.spacing):
            speed = self.species.constant("speed") * np.abs(np.cos(angles - axis * np.pi / 2))
            ends = [(1, 1) if each == axis + 1 else (0, 0) for each in range(rho.ndim)]
            padded = np.pad(rho, ends, "wrap" if grid.periodic[axis] else "edge")
            bend = np.diff(padded, 2, axis + 1).reshape(amounts.shape)
            amounts += dt * speed[:, None] / (2 * h) * bend
        self.store.collect(0)


@pytest.mark.parametrize(("shape", "D"), FREE_SWIMMERS)
def test_with_an_upwind_flux_they_would_fall_short_of_poissons_variance(shape, D):
    """It diffuses without any noise to match."""
    config = free_swimmers(shape, D, 200_000)
    solver, poisson = make_solver(config, "dk"), (np.prod(shape) - 1) / config.N
    solver.processes.append(Upwinding(solver.store, 0))
    found = variances(started(config, "dk", solver=solver))
    assert not agrees(found, poisson)
    assert 0 < found.mean() < poisson


def quorum(strength):
    return custom(
        0,
        speed="4*exp(-a*rho_G)",
        rotational_diffusivity=10,
        kernel="exp(-r**2/(2*0.03**2))",
        parameters={"a": strength},
    )


@pytest.mark.parametrize(("strength", "rate"), [(0.8, -1.458), (1.5, 0.685)])
def test_the_growth_rates_of_quorum_sensing(strength, rate):
    config = configure(quorum(strength), [96, 4], initial=formula("1 + 1e-4*cos(2*pi*x)"))
    assert dkrun.linear_theory(config, [2 * np.pi]).growth_rate[0].real == pytest.approx(
        rate, abs=1e-3
    )
    early, late = np.abs(np.fft.fft(series(started(config, "deterministic"), [1, 2])[..., 0])[:, 1])
    assert np.log(late / early) == pytest.approx(rate, rel=0.02)


@pytest.mark.parametrize("framework", slow(NOISY, "particles", "lattice"))
def test_swimmers_that_react_and_interact_have_the_structure_of_linear_theory(framework):
    model = mixture(
        {
            "diffusivity": 0.04,
            "kernel": "exp(-(r/0.1)**2)",
            "reactions": {"run -> rest": 2, "rest -> run": 3},
        },
        run={"share": 0.6, "speed": "exp(-0.8*rho_G)", "tumble_rate": 4},
        rest={"share": 0.4, "pair_potential": {"run": "2*exp(-(r/0.1)**2)"}},
    )
    config = configure(model, [48], N=1000 if framework == "particles" else 10**5)
    k, s = structure_series(started(config, framework), np.arange(2, 50, 0.1))
    expected = dkrun.linear_theory(config, k[:3]).structure_function
    assert agrees(s[:, :3], expected)
    assert not agrees(s[:, :3], 1 / config.N)


def test_the_polarisation_and_the_headings_are_stored_and_agree(tmp_path):
    model = custom(0.02, speed=1, rotational_diffusivity=2)
    config = configure(
        model,
        [24, 16],
        length=[1.5, 1],
        end=0.15,
        N=200_000,
        initial=formula("1 + 0.9*cos(2*pi*y)"),
        output={"snapshots": 2, "samples": 2},
    )
    with finished(config, tmp_path) as result:
        wave = np.sin(2 * np.pi * result["dk"]["y"])
        particles, field, smooth = (
            (each["polarisation"][-1] * wave).mean(axis=(1, 2)) for each in result.series
        )
        assert smooth[1] > 0.05
        assert within_error([particles, field], smooth, 0.4 / np.sqrt(config.N) + 0.005 * smooth[1])
        angles, y = result["particles"]["heading"][-1], result["particles"]["positions"][-1, :, 1]
        assert np.mean(np.sin(angles) * np.sin(2 * np.pi * y)) / 1.5 == pytest.approx(
            particles[1], rel=0.02
        )
    dkrun.plot(tmp_path / "run.h5", dpi=40)


def test_the_lattice_warns_when_its_own_diffusivity_matters(tmp_path):
    config = configure(custom(0, speed=1, tumble_rate=10), [16], framework="dk", scheme="lattice")
    with (
        finished(config, tmp_path) as coarse,
        finished(config, tmp_path, "fine", grid__shape=[256]) as fine,
    ):
        assert "add up to 31%" in coarse["dk"].attrs["warnings"]
        assert not fine["dk"].attrs["warnings"]


@pytest.mark.parametrize(
    ("shape", "boundary", "framework", "cause"),
    [
        ([4, 4, 4], "periodic", "dk", "in 3D"),
        ([8], "absorbing", "deterministic", "absorbing wall"),
        ([8], {"reservoir": 1}, "particles", "reservoir"),
    ],
)
def test_what_swimmers_cannot_do_is_refused_by_name(shape, boundary, framework, cause):
    with pytest.raises(InputError, match=f"model.speed .*{cause}"):
        choose(configure(custom(speed=1), shape, boundary=boundary), framework)
