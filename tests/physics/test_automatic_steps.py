"""dt: auto is right on problems with exact answers, and takes few steps over them."""

import math

import numpy as np
import pytest
from scipy import integrate, linalg, special

from dkrun.runner.estimate import check
from dkrun.solvers.stepping.time_variation import TimeVariation
from scripts.bench.exact_problems import PROBLEMS
from tests.physics import particle_checks
from tests.systems import (
    FRAMEWORKS,
    SIGMAS,
    WRONG,
    agrees,
    configure,
    custom,
    formula,
    integral,
    mixture,
    series,
    started,
)

ONE_PERCENT = 0.01
DOUBLE_WELL, ANNIHILATION, NARROW_KERNEL = (problem.config for problem in PROBLEMS[:3])


def masses(solver):
    return solver.densities().reshape(len(solver.equation.species), -1).mean(1) * solver.grid.volume


@pytest.mark.validate
@pytest.mark.parametrize("problem", PROBLEMS, ids=lambda problem: problem.name)
def test_the_benchmarks_problems_are_right(problem):
    found = problem._replace(realizations=max(problem.realizations // 2, 4)).solve()
    assert abs(found.error) <= ONE_PERCENT + SIGMAS * found.noise
    assert found.noise < ONE_PERCENT


@pytest.mark.parametrize("framework", FRAMEWORKS)
@pytest.mark.parametrize("rate", ["rho_I", "rho_G_I", "rho - rho_S"])
def test_a_rate_follows_the_rare_species_that_it_reads(framework, rate):
    """Logistic growth. Among whole particles the first cases make the noise."""
    terms = {"diffusivity": 0.1, "reactions": {"S -> I": rate}}
    terms |= {"kernel": "r < 0.3"} if "G" in rate else {}
    N = 200_000 if framework == "particles" else 10**12
    model = mixture(terms, S={"share": 0.99}, I={"share": 0.01})
    solver = started(configure(model, [4], N=N), framework)
    solver.advance(4.6)
    noise = 0.5 / math.sqrt(N * 0.01)
    assert masses(solver)[1] == pytest.approx(
        1 / (1 + 99 * math.exp(-4.6)), rel=0.003 + SIGMAS * noise
    )


@pytest.mark.parametrize("framework", ["lattice", "deterministic"])
def test_a_front_written_with_a_rate_formula_runs_as_one_of_mass_action(framework):
    def infected(reactions):
        model = mixture({"diffusivity": 0.01, "reactions": reactions}, S={}, I={"share": 0.05})
        start = formula({"S": "x > 1", "I": "x < 1"})
        config = configure(model, [80], length=20, boundary="reflecting", initial=start, N=10**14)
        solver = started(config, framework)
        solver.advance(50)
        return masses(solver)[1]

    assert infected({"S -> I": "20*rho_I"}) == pytest.approx(
        infected({"S + I -> 2 I": 20}), rel=0.01
    )


@pytest.mark.parametrize(("end", "decay"), [(0.2, 0), (0.2, 5), (20, 5)])
@pytest.mark.parametrize("framework", FRAMEWORKS)
def test_a_rate_that_is_zero_at_first_is_not_stepped_over(framework, end, decay):
    """A and B start apart, and B dies out before the first output of the longer run."""
    reactions = {"A -> 0": "20*rho_B", "B -> 0": decay}
    start = formula({"A": "x < 0.25", "B": "x > 0.75"})
    model = mixture({"reactions": reactions}, A={}, B={})
    N = 40_000 if framework == "particles" else 10**10
    solver = started(configure(model, [16], boundary="reflecting", initial=start, N=N), framework)
    hops = 16**2 * (np.eye(16, k=1) + np.eye(16, k=-1))
    hops -= np.diag(hops.sum(axis=0))

    def change(_, y):
        A, B = y.reshape(2, -1)
        return np.concatenate([hops @ A - 20 * A * B, hops @ B - decay * B])

    first = 2.0 * np.concatenate([np.arange(16) < 4, np.arange(16) >= 12])
    exact = integrate.solve_ivp(change, (0, end), first, "BDF", rtol=1e-7).y[:16, -1].mean()
    solver.advance(end)
    assert masses(solver)[0] == pytest.approx(
        exact, rel=ONE_PERCENT + SIGMAS / math.sqrt(N * exact)
    )


@pytest.mark.parametrize("framework", FRAMEWORKS)
@pytest.mark.parametrize("loss", [{"B + B -> 0": 50}, {"B -> 0": "100*rho_B"}], ids=str)
def test_a_species_that_fills_up_from_nothing_is_not_stepped_over(framework, loss):
    """dB/dt = 1 − 100·B², from a source that is switched on between two distant outputs."""
    model = mixture(
        {"diffusivity": 0, "reactions": {"0 -> B": "t > 99.9", **loss}}, A={"share": 1}, B={}
    )
    N = 100_000 if framework == "particles" else 10**10
    solver = started(configure(model, [2], N=N), framework)
    solver.advance(100)
    noise = (0.07 * N) ** -0.5
    assert masses(solver)[1] == pytest.approx(math.tanh(1) / 10, rel=ONE_PERCENT + SIGMAS * noise)
    assert solver.steps < 400


@pytest.mark.parametrize(
    ("reactions", "exact"),
    [
        ({"A -> 0": "rho*max(1 - t, 0)"}, 2 / 3),
        ({"0 -> A": "10*(rho < 0.5)", "A -> 0": 1}, 0.5),
    ],
    ids=["fading", "chattering"],
)
def test_a_rate_that_vanishes_or_switches_does_not_stall_the_run(reactions, exact):
    solver = started(configure(custom(0, reactions=reactions), [2]), "deterministic")
    found = series(solver, np.linspace(2, 3, 50), masses)
    assert found.mean() == pytest.approx(exact, rel=ONE_PERCENT)
    assert solver.steps < 20_000


@pytest.mark.parametrize("terms", [{"drift": [1]}, {"speed": 1, "tumble_rate": 2}])
def test_a_uniform_decay_leaves_a_fields_shape_as_it_is(terms):
    def shape(**more):
        config = configure(
            custom(0.01, **terms, **more), [16], dt=0.01, initial=formula("2 + cos(2*pi*x)")
        )
        density = series(started(config, "deterministic"), [0.5])
        return density / density.sum()

    np.testing.assert_allclose(shape(reactions={"A -> 0": 5}), shape(), rtol=1e-9)


def test_a_secreted_signal_has_its_exact_density_at_the_source():
    """In 1D it is exp(−|x|/ℓ)/2ℓ with ℓ = √(D/k). It is measured within a step's jump."""
    cells = {"share": 1, "diffusivity": 0}
    terms = {"reactions": {"cell -> cell + signal": 1, "signal -> 0": 1}}
    model = mixture(terms, cell=cells, signal={"share": 0})
    start = formula("abs(x) < 0.01")
    config = configure(model, [1001], length=20.02, origin=-10.01, initial=start, N=40_000)
    solver = started(config, "particles")
    found = series(solver, np.arange(8, 48, 0.5), lambda s: s.densities()[1, 498:503].mean())
    assert solver.dt > 0.01
    assert agrees(found, -math.expm1(-0.05) / 0.1, bias=ONE_PERCENT)


@pytest.mark.parametrize("framework", ["lattice", "dk", "deterministic"])
def test_a_point_source_on_cells_has_its_exact_steady_profile(framework):
    model = custom(reactions={"0 -> A": "81*(abs(x - 0.5) < 1/18)*(abs(y - 0.5) < 1/18)"})
    solver = started(configure(model, [9, 9], boundary="absorbing", N=10**12), framework)
    solver.advance(1)
    line = 81 * (2 * np.eye(9) - np.eye(9, k=1) - np.eye(9, k=-1) + np.diag([1, *[0] * 7, 1]))
    exact = linalg.solve_sylvester(line, line, np.diag(np.arange(9) == 4) * 81.0)
    np.testing.assert_allclose(solver.density(), exact, rtol=1e-3)


@pytest.mark.parametrize(
    "moving",
    [{"drift": [1]}, {"speed": 1}, {"external_potential": "-x"}],
    ids=lambda m: next(iter(m)),
)
@pytest.mark.parametrize("parent_moves", [True, False])
def test_a_particle_that_is_converted_moves_as_each_species_for_its_time(moving, parent_moves):
    """A single long step, in which most are converted. The distance is the time spent moving."""
    A, B = (moving, {}) if parent_moves else ({}, moving)
    model = mixture({"diffusivity": 0, "reactions": {"A -> B": 0.9}}, A={"share": 1, **A}, B=B)
    keys = {"length": 10.01, "origin": -5.005, "boundary": "reflecting", "dt": 1.0, "N": 20_000}
    solver = started(
        configure(model, [1001], initial=formula("abs(x) < 0.005"), **keys), "particles"
    )
    solver.advance(1)
    waiting = -math.expm1(-0.9) / 0.9
    distances = np.random.default_rng(0).permutation(np.abs(solver.positions()[:, 0]))
    assert solver.steps == 1
    assert agrees(distances, waiting if parent_moves else 1 - waiting, bias=0.005)


SPOT = "((x-0.5)**2 + (y-0.3)**2 < 0.03**2)"
PULSES = {
    f"{SPOT}*(0.52 < t < 0.56)": math.pi * 0.03**2 * 0.04,
    f"{SPOT}*exp(-((t - 0.54)/0.01)**2)": math.pi**1.5 * 0.03**2 * 0.01,
    "exp(-((x-0.5)**2 + (y-0.3)**2)/0.02**2 - ((t - 0.54)/0.01)**2)": math.pi**1.5 * 0.02**2 * 0.01,
    "t > 0.52 and 0.4 < x < 0.41 and t < 0.53 and y < 0.1": 0.01 * 0.01 * 0.1,
    "((x - t)**2 + (y-0.3)**2 < 0.05**2)*(0.52 < t < 0.56)": math.pi * 0.05**2 * 0.04,
}


@pytest.mark.parametrize("framework", ["particles", "lattice", "deterministic"])
@pytest.mark.parametrize("pulse", PULSES)
def test_a_pulse_that_is_local_in_space_and_time_delivers_its_mass(framework, pulse):
    model = custom(0.001, reactions={"0 -> A": f"({pulse})/{PULSES[pulse]}"})
    N = 50_000 if framework == "particles" else 10**8
    solver = started(configure(model, [16, 16], N=N), framework)
    solver.advance(10)
    assert masses(solver)[0] - 1 == pytest.approx(1, rel=ONE_PERCENT + SIGMAS / math.sqrt(N))


@pytest.mark.parametrize("dimension", [1, 2])
def test_an_observables_changes_between_close_samples_have_their_full_size(dimension):
    """Against the exact value on these cells, for samples that are one stable step apart."""
    output, lag = {"observe": {"a": "x < 4"}}, 0.1
    config = configure(custom(), [8] * dimension, length=8, N=10**6, output=output)
    left = np.arange(8) < 4
    solver = started(config, "dk")
    counts = series(
        solver, np.arange(5, 1500, lag), integral(left.reshape(-1, *[1] * (dimension - 1)))
    )
    rates = 2 - 2 * np.cos(2 * np.pi * np.arange(8) / 8)
    exact = 2 * np.sum(np.abs(np.fft.fft(left) / 8) ** 2 * -np.expm1(-rates * lag)) / config.N
    assert agrees(np.diff(counts) ** 2, exact, bias=ONE_PERCENT)
    assert not agrees(np.diff(counts) ** 2, exact * WRONG**2, bias=ONE_PERCENT)


@pytest.mark.parametrize("force", [{"drift": [-1]}, {"external_potential": "x"}], ids=str)
@pytest.mark.parametrize("width", [2, 0.4])
def test_particles_pressed_against_a_wall_have_their_exact_density_where_it_is_observed(
    force, width
):
    """The narrower layer is a fifth of a cell."""
    keys = {"length": 40, "boundary": "reflecting", "output": {"observe": {"a": f"x < {width}"}}}
    solver = started(configure(custom(5, **force), [20], N=5000, **keys), "particles")
    found = series(solver, np.arange(150, 450, 0.5), lambda s: np.mean(s.positions() < width))
    assert agrees(found, math.expm1(-width / 5) / math.expm1(-8), bias=ONE_PERCENT)
    assert not agrees(found, math.expm1(-width / 5 / WRONG**2) / math.expm1(-8), bias=ONE_PERCENT)


@pytest.mark.validate
def test_a_thin_sink_under_a_sediment_takes_its_share():
    model = custom(0.2, external_potential="3*x", reactions={"A -> 0": "2*(x < 0.01)"})
    keys = {"boundary": "reflecting", "initial": formula("exp(-15*x)"), "N": 20_000}
    particles = started(configure(model, [16], **keys), "particles")
    field = started(configure(model, [400], **keys), "deterministic")
    found, exact = (series(each, [0.2, 3], masses)[:, 0] for each in (particles, field))
    survived = exact[1] / exact[0]
    assert found[1] / found[0] == pytest.approx(survived, abs=SIGMAS * 0.5 / math.sqrt(20_000))


def test_a_single_particle_finds_a_thin_barrier_before_it_gets_there():
    assert particle_checks.thin_barrier()


def test_a_single_particle_keeps_boltzmanns_distribution_though_its_steps_follow_it():
    model = custom(0.3, external_potential="x**4/4 - x**2/2")
    config = configure(
        model, [8], length=8, origin=-4, boundary="reflecting", N=1, initial=formula("abs(x) < 1")
    )
    solver = started(config, "particles")
    squares = series(solver, np.arange(5, 20_000, 1.0), lambda s: s.positions()[0, 0] ** 2)
    x = np.linspace(-4, 4, 2001)
    weights = np.exp(-(x**4 / 4 - x**2 / 2) / 0.3)
    assert agrees(squares, weights @ x**2 / weights.sum(), bias=ONE_PERCENT)
    weights **= 1 / WRONG**6
    assert not agrees(squares, weights @ x**2 / weights.sum(), bias=ONE_PERCENT)
    assert solver.steps < 30 * solver.time


def test_a_trap_that_is_switched_on_shortens_the_steps_at_once():
    model = custom(external_potential="500*x**2*(t > 0.37)")
    config = configure(model, [8], length=2, origin=-1, boundary="reflecting", N=20_000)
    solver = started(config, "particles")
    solver.advance(0.4)
    assert agrees(solver.positions()[:, 0] ** 2, 1e-3, bias=ONE_PERCENT)


@pytest.mark.validate
@pytest.mark.parametrize("D", [0.03, 0.3])
def test_swimmers_that_mostly_diffuse_take_long_steps_under_a_kernel(D):
    """In the steady state D·ρ' = v·p and D·p'' = (v·ρ)' + γ·p, with the polarisation p."""
    A = {"diffusivity": D, "speed": "8*rho_G_B", "tumble_rate": 5}
    solver = particle_checks.beside_still_particles({"kernel": "r < 0.1"}, A, 2)
    near = particle_checks.distances_to_B(solver)[::8] < 0.1
    v, eye = np.diag(8 * near.sum(axis=1) / 3200), np.eye(128)
    k = 2j * np.pi * np.fft.rfftfreq(128, 1 / 128)[:, None]
    first, second = (np.fft.irfft(k**n * np.fft.rfft(eye, axis=0), axis=0) for n in (1, 2))
    change = np.block([[D * second, -first @ v], [-first @ v, D * second - 5 * eye]])
    rho = linalg.null_space(change)[:128, 0]
    wave = particle_checks.wave(2)
    exact = rho @ wave(particle_checks.POINTS[::8]) / rho.sum()
    found = series(solver, np.arange(1, 4, 0.02), lambda s: wave(s.positions()[:12_000, 0]).mean())
    assert agrees(found, exact, bias=ONE_PERCENT)
    assert not agrees(found, exact * WRONG, bias=ONE_PERCENT)
    assert solver.steps < 6500 * solver.time  # At the full gain, D = 0.3 would take 100,000.


def test_a_heading_is_remembered_for_the_right_time_at_long_steps():
    """⟨e·Δx⟩ = v/γ is of first order in dt unless the run follows the turn within a step."""
    model = custom(0, speed=1, tumble_rate=1)
    config = configure(
        model, [1001], length=100.1, origin=-50.05, N=200_000, initial=formula("abs(x) < 0.05")
    )
    solver = started(config, "particles")
    solver.advance(8)
    assert solver.dt > 0.1
    assert agrees(solver.positions()[:, 0] * solver.state()["heading"][0], 1, bias=ONE_PERCENT)


@pytest.mark.parametrize(
    ("config", "most", "sound"),
    [(DOUBLE_WELL, 1600, 0.01), (ANNIHILATION, 400, 0.04), (NARROW_KERNEL, 400, 0.01)],
)
def test_what_no_particle_feels_neither_shortens_the_step_nor_speaks_against_one(
    config, most, sound
):
    solver = started(config, "particles" if config.framework == ("particles",) else "lattice")
    series(solver, np.linspace(0, config.time.end, 101))
    assert solver.steps < most
    assert not [
        text
        for text in check(config.updated({"time.dt": sound}), timed=False).warnings
        if "dt" in text
    ]


def test_a_step_too_long_for_a_trap_is_warned_of_or_refused():
    (warning,) = check(DOUBLE_WELL.updated({"time.dt": 0.2}), timed=False).warnings
    assert "times the step that dt: auto starts with" in warning
    with pytest.raises(ValueError, match="unstable"):
        check(DOUBLE_WELL.updated({"time.dt": 1.5}), timed=False)


def test_a_given_step_needs_no_scan_of_the_terms_of_t(monkeypatch):
    monkeypatch.setattr(TimeVariation, "_scan", lambda *_: pytest.fail("the terms were scanned"))
    model = custom(0.15, external_potential="cos(2*pi*x)*sin(t)/50")
    solver = started(configure(model, [8], dt=0.005, N=1), "particles")
    solver.advance(2)
    assert solver.steps == 400


def test_particles_are_born_where_the_formula_says():
    """The source is a tenth of a cell wide, and the same for a slope within a cell."""
    model = custom(
        0,
        reactions={"0 -> B": "exp(-((x - 0.37)/0.01)**2)/0.01"},
        species={"A": {"share": 1}, "B": {}},
    )
    solver = started(configure(model, [4], N=20_000), "particles")
    solver.advance(1)
    x = np.random.default_rng(0).permutation(solver.positions()[20_000:, 0])
    assert x.size == pytest.approx(20_000 * math.sqrt(math.pi), abs=SIGMAS * math.sqrt(x.size))
    assert agrees(x, 0.37)
    assert agrees(np.abs(x - 0.37) < 0.01, special.erf(1))


SOURCES = {
    "100*(x < 0.01)": 1,
    "(abs(x - 0.3) < 1e-5)*5e4": 1,
    "((x - 0.31)**2 + (y - 0.52)**2 < 1e-3**2)/(pi*1e-3**2)": 1,
    "1 + exp(-((x - 0.3137)**2 + (y - 0.61)**2)/3e-4**2)/(pi*3e-4**2)": 2,
    "(x < 0.5)*(1 + sin(64*pi*y)) + ((x - 0.25)**2 + (y - 0.61)**2 < 1e-6)/(pi*1e-6)": 1.5,
    "((x - 0.53)**2 + (y - 0.41)**2 < 1e-4**2)/(pi*1e-4**2)": 1,
    "max(0, 1 - ((x - 0.53)**2 + (y - 0.41)**2)/3e-4**2)*2/(pi*3e-4**2)": 1,
    "(1 - tanh((sqrt((x - 0.5)**2 + y**2) - 3e-4)/1e-5))/(pi*3e-4**2)": 1,
    "where(x < 0.01, 200*t, 0)": 1,
    "100*(x < 0.01)*t + 50*(y > 0.99)": 1,
    "exp(-((x - 0.5)/0.002)**2 - t)/0.002": math.sqrt(math.pi) * (1 - 1 / math.e),
}


@pytest.mark.parametrize("framework", ["particles", "lattice", "deterministic"])
@pytest.mark.parametrize("source", SOURCES)
def test_a_source_narrower_than_a_cell_delivers_its_integral(framework, source):
    N = 30_000 if framework == "particles" else 10**8
    config = configure(custom(0.01, reactions={"0 -> A": source}), [16, 12], N=N, framework="dk")
    solver = started(config, framework)
    solver.advance(1)
    assert masses(solver)[0] - 1 == pytest.approx(
        SOURCES[source], rel=ONE_PERCENT + SIGMAS / math.sqrt(N)
    )
    assert not check(config, timed=False).warnings


@pytest.mark.parametrize("framework", ["particles", "deterministic"])
def test_a_moving_source_that_is_too_narrow_for_its_points_is_warned_of(framework):
    def warnings(width):
        model = custom(reactions={"0 -> A": f"exp(-((x - t)**2 + (y - 0.5)**2)/{width}**2)"})
        return check(configure(model, [64, 64], framework=framework), timed=False).warnings

    assert "finer than the points" in warnings(0.003)[0]
    assert not warnings(0.05)


def test_a_sink_narrower_than_a_cell_takes_its_share():
    """The slowest mode of a wall that takes the flux κ·ρ has q·tan q = κ, for κ = 50·0.01."""
    config = configure(custom(reactions={"A -> 0": "50*(x < 0.01)"}), [64], boundary="reflecting")
    solver = started(config, "deterministic")
    one, two = series(solver, [1, 2], masses)[:, 0]
    q = math.sqrt(math.log(one / two))
    assert q * math.tan(q) == pytest.approx(0.5, rel=ONE_PERCENT)


def test_a_target_too_small_for_a_probe_to_hit_takes_its_share():
    """Doi's rate for a ball of radius R that absorbs at k is 4π·D·(R − tanh(qR)/q), q² = k/D."""
    ball = "((x - 0.5)**2 + (y - 0.5)**2 + (z - 0.5)**2 < 0.02**2)"
    solver = started(configure(custom(reactions={"A -> 0": f"2500*{ball}"}), [8] * 3), "particles")
    solver.advance(0.05)
    assert solver.dt < 1e-5
    solver.advance(1)
    lost = -1000 * math.expm1(-4 * math.pi * (0.02 - math.tanh(1) / 50))
    assert 1000 * (1 - masses(solver)[0]) == pytest.approx(lost, abs=SIGMAS * math.sqrt(lost))


@pytest.mark.parametrize("factor", ["rho_B", "0.5*(rho_B > 0.25)*(rho_B < 0.75)"])
def test_a_pulse_is_seen_though_its_factor_is_zero_at_the_start(factor):
    reactions = {"0 -> B": 1, "A -> 0": f"1000*{factor}*exp(-((t - 0.5)/0.001)**2)"}
    model = mixture({"diffusivity": 0, "reactions": reactions}, A={"share": 1}, B={})
    solver = started(configure(model, [2]), "deterministic")
    solver.advance(1)
    assert masses(solver)[0] == pytest.approx(math.exp(-math.sqrt(math.pi) / 2), rel=ONE_PERCENT)


def test_a_diffusivity_that_falls_by_decades_is_followed():
    config = configure(custom("1e-3/(t + 1e-6)"), [8], N=100_000, output={"measure": ["msd"]})
    solver = started(config, "particles")
    solver.advance(0.01)
    exact, noise = 2e-3 * math.log(10_001), math.sqrt(2 / config.N)
    assert solver.mean_square_displacement() == pytest.approx(
        exact, rel=ONE_PERCENT + SIGMAS * noise
    )


@pytest.mark.parametrize(
    ("model", "most"),
    [
        (
            mixture(
                {"reactions": {"A -> B": "0.1*(rho_B > 0)", "B -> A": 5}}, A={"share": 1}, B={}
            ),
            600,
        ),
        (custom(reactions={"A -> 0": "1/(1e-5 + rho)"}), 5000),
        (custom(0, drift=[-1]), 20_000),
        (custom("max(x*(1 - x), 0)"), 100_000),
        (custom(reactions={"A -> 0": "1 - cos(2*pi*t)"}), 600),
        (custom(reactions={"A -> 0": "0.1/sqrt(x)"}), 2000),
    ],
    ids=[
        "a threshold at 0",
        "extinction",
        "pinned at a wall",
        "Wright-Fisher",
        "a rate of 0",
        "a pole",
    ],
)
def test_the_step_does_not_collapse_where_a_term_or_a_species_vanishes(model, most):
    solver = started(configure(model, [32], boundary="reflecting", N=200), "particles")
    solver.advance(2, most)
    assert solver.time == 2


@pytest.mark.parametrize(("drift", "exact"), [(-1, 20 * 0.02), (1, 20 * 0.98)])
def test_a_flow_does_not_carry_particles_from_wall_to_wall_in_a_step(drift, exact):
    walls = {"x": [{"reservoir": 20}, "absorbing"]}
    config = configure(custom(0.02, drift=[drift]), [50], boundary=walls, N=2000)
    found = series(started(config, "particles"), np.arange(4, 84, 2), masses)
    assert agrees(found, exact, bias=ONE_PERCENT)


def test_an_incompressible_flow_leaves_particles_uniform_after_many_turns():
    flow = ["sin(2*pi*x)*cos(2*pi*y)", "-cos(2*pi*x)*sin(2*pi*y)"]
    solver = started(configure(custom(0, drift=flow), [8, 8], N=500), "particles")
    stream = series(solver, [0, 60], lambda s: np.sin(2 * np.pi * s.positions()).prod(axis=1))
    assert np.abs(stream[1] - stream[0]).max() < ONE_PERCENT


def test_swimmers_reach_an_absorbing_wall_as_the_telegraph_equation_says():
    """Their mean time to a wall is L/2v + λ·L²/12v², for runs that start anywhere."""
    config = configure(custom(0, speed=1, tumble_rate=5), [8], boundary="absorbing", N=200_000)
    times = np.linspace(0, 9, 91)
    alive = series(started(config, "particles"), times, masses)[:, 0]
    noise = 1 / math.sqrt(config.N)
    assert np.trapezoid(alive, times) == pytest.approx(
        1 / 2 + 5 / 12, rel=ONE_PERCENT + SIGMAS * noise
    )


def test_a_field_is_warned_of_a_narrow_source_beside_an_open_wall():
    def warnings(source, framework="deterministic"):
        model = custom(reactions={"0 -> A": source})
        config = configure(model, [32], boundary="absorbing", framework=framework)
        return check(config, timed=False).warnings

    assert "its distance from the open walls" in warnings("abs(x - 0.02) < 0.002")[0]
    assert not warnings("abs(x - 0.02) < 0.002", "particles")
    assert not warnings("abs(x - 0.41) < 0.002")
    assert not warnings("1 + x")


@pytest.mark.parametrize("radius", [0.02, 0.004, 1e-4])
def test_a_small_ball_delivers_its_integral(radius):
    squares = "((x - 0.53)**2 + (y - 0.41)**2 + (z - 0.25)**2)"
    source = f"max(0, 1 - {squares}/{radius}**2)*15/(8*pi*{radius}**3)"
    solver = started(
        configure(custom(0, reactions={"0 -> A": source}), [16, 12, 8]), "deterministic"
    )
    solver.advance(1)
    assert masses(solver)[0] - 1 == pytest.approx(1, rel=0.003)


@pytest.mark.parametrize("factor", ["1", "(1 + 0*t)"])
def test_two_spots_and_a_background_in_one_cell_get_their_shares_of_the_births(factor):
    def disc(x, radius):
        return f"((x - {x})**2 + (y - 0.41)**2 < {radius}**2)/(pi*{radius}**2)"

    source = f"1 + {disc(0.53, 3e-4)} + 0.01*{factor}*{disc(0.6, 1e-3)}"
    config = configure(custom(0, reactions={"0 -> A": source}), [8, 8], dt=1.0, N=200_000)
    solver = started(config, "particles")
    solver.advance(1)
    born = solver.positions()[config.N :]
    for x, radius, share in (0.53, 3e-4, 1), (0.6, 1e-3, 0.01):
        found = np.sum(np.hypot(*(born - [x, 0.41]).T) < radius)
        assert found == pytest.approx(share * config.N, abs=SIGMAS * math.sqrt(share * config.N))


def test_a_target_of_a_ten_thousandth_of_the_box_takes_its_share():
    """A point that absorbs at 2·ρ takes 2·ρ₀·(2·√(t/π) − 1 + erfcx(√t)) by the time t."""
    model = custom(reactions={"A -> 0": "66.67*(abs(x) < 0.015)"})
    solver = started(configure(model, [100], length=200, origin=-100, N=20_000), "particles")
    solver.advance(2)
    lost = 200 * (2 * math.sqrt(2 / math.pi) - 1 + special.erfcx(math.sqrt(2)))
    assert 20_000 * (1 - masses(solver)[0]) == pytest.approx(lost, abs=SIGMAS * math.sqrt(lost))


def test_many_births_at_a_tiny_source_are_independent_and_fill_it():
    source = "1e6*((x - 0.53)**2 + (y - 0.53)**2 < 0.001**2)"
    solver = started(
        configure(custom(0, reactions={"0 -> A": source}), [16, 16], dt=1.0, N=10**4), "particles"
    )
    solver.advance(1)
    squares = np.square(solver.positions()[10**4 :] - 0.53).sum(axis=1) / 0.001**2
    assert np.unique(squares).size == squares.size > 30_000
    assert squares.max() < 1
    assert agrees(squares, 0.5)
