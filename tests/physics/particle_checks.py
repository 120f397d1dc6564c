"""Runs that notice a loose constant of dt: auto for particles, reactions or terms of t.

Each returns whether it agrees with its exact answer. Its first output comes late, so that the
fewest steps from the start do not set the step.
"""

import math

import numpy as np

from dkrun.models.building import build_equation
from tests.systems import (
    SIGMAS,
    agrees,
    configure,
    custom,
    ensemble,
    formula,
    integral,
    mixture,
    series,
    started,
)

ONE_PERCENT = 0.01
WALLS = {"boundary": "reflecting"}
STILL = {"diffusivity": 0, "share": 0.25}
POINTS = (np.arange(1024) + 0.5) / 1024


def mean_of(f):
    return lambda solver: f(solver.positions()[:, 0]).sum() / solver.settings.N


def steady(config, times, measure, exact, bias=ONE_PERCENT):
    return agrees(series(started(config, "particles"), times, measure), exact, bias)


def wave(number):
    return lambda x: np.cos(2 * np.pi * number * x)


def harmonic_trap():
    model = custom(external_potential="x**2/2")
    config = configure(model, [8], length=16, origin=-8, N=3000, **WALLS)
    return steady(config, np.arange(10, 130, 3), mean_of(np.square), 1)


def weak_potential():
    """The density's wave is −U/D, which Heun's steps overshoot if a jump spans a wavelength."""
    config = configure(custom(external_potential="0.04*cos(2*pi*x)"), [8], N=20_000)
    return steady(config, np.arange(1, 61, 0.25), mean_of(wave(1)), -0.02)


def wavy_speed():
    """ρ goes as 1/v."""
    config = configure(custom(0, speed="2 + cos(2*pi*x)", tumble_rate=6), [8], N=10_000)
    return steady(config, np.arange(4, 10, 0.1), mean_of(wave(1)), math.sqrt(3) - 2)


def jump_at_the_seam():
    """The particles start near the seam alone, in their steady profile. D varies more elsewhere."""
    start = formula("(x < 1/16 or x > 7/8)/(0.1 + x**2)")
    model = custom("0.1 + x**2 + 50*max(0.2 - abs(x - 0.5), 0)")
    solver = started(configure(model, [64], N=50_000, initial=start), "particles")
    before, after = series(solver, [0, 1e-3], mean_of(lambda x: x < 1 / 64))
    return math.isclose(after, before, rel_tol=ONE_PERCENT + SIGMAS / math.sqrt(50_000 * before))


def thin_barrier():
    """Single particles start before a barrier of 12·D. Without it, half of them would pass."""
    model = custom(external_potential="12*exp(-((x - 0.5)/0.004)**2)")
    start = formula("0.375 < x < 0.4375")
    config = configure(model, [16], end=0.02, N=1, initial=start, **WALLS)
    return ensemble(config, "particles", 40, mean_of(lambda x: x > 0.5)).sum() <= 1


def crowded_cells():
    """With D = ρ a cell has half of Poisson's variance. The step adds up to a fifth."""
    config = configure(custom("rho"), [16], N=1600, boundary="periodic")
    times = np.arange(0.1, 0.6, 0.001)
    return steady(config, times, lambda s: s.density().var() * 100, 0.5 * 15 / 16, 0.2)


def waves_of_a_gas(model, coupling, times, N, bias):
    """N·s(k) = 1/(1 + coupling(k)) in the waves 2 to 5, for a linear response."""
    config = configure(model, [32], N=N, end=100 * times[-1], interactions="mesh")
    numbers = np.arange(2, 6)
    factors = 1 + coupling(build_equation(config), 2 * np.pi * numbers)

    def measure(solver):
        amplitudes = np.exp(2j * np.pi * numbers * solver.positions()).sum(axis=0)
        return np.mean(np.abs(amplitudes) ** 2 * factors) / N

    return steady(config, times, measure, 1, bias)


def repelling_gas():
    model = custom(pair_potential="100*exp(-(r/0.1)**2)")
    times = np.arange(0.1, 3, 2e-3)
    return waves_of_a_gas(model, lambda e, k: e.pair_potentials[0].transform(k), times, 500, 0.02)


def kernel_gas():
    model = custom("rho_G**200", kernel="exp(-(r/0.1)**2)")
    times = 0.002 + 4e-5 * np.arange(700)
    return waves_of_a_gas(model, lambda e, k: 200 * e.kernel.transform(k), times, 5000, 0.02)


def source_between_open_walls():
    config = configure(custom(reactions={"0 -> A": 1}), [8], N=10_000, boundary="absorbing")
    return steady(config, np.arange(30, 50, 1.0), integral(), 1 / 12)


def source_and_decay():
    """On the lattice, a source in one cell leaves a tail that falls by r, with r + 1/r = 3."""
    model = custom(reactions={"0 -> A": "x < 1", "A -> 0": 1})
    solver = started(configure(model, [32], length=32, N=10**14), "lattice")
    solver.advance(20)
    rho = solver.density()
    return math.isclose(rho[2] / rho[1], (3 - math.sqrt(5)) / 2, rel_tol=ONE_PERCENT)


def long_growth():
    model = mixture({"reactions": {"S -> I": "rho_I"}, "diffusivity": 0}, S={}, I={"share": 1e-12})
    solver = started(configure(model, [2]), "deterministic")
    solver.advance(12)
    return math.isclose(
        solver.densities()[1, 0], 1 / (1 + 1e12 * math.exp(-12)), rel_tol=ONE_PERCENT
    )


def close_samples():
    """The mean square change of the left half's mass, for a lag much shorter than a cell's time."""
    config = configure(custom(), [4], length=4, N=10**6, output={"observe": {"a": "x < 2"}})
    found = series(started(config, "dk"), np.arange(5, 505, 0.05), integral(np.arange(4) < 2))
    return agrees(np.diff(found) ** 2, -math.expm1(-0.1) / 2 / config.N, ONE_PERCENT)


def shaken_trap():
    """It is shaken so weakly that the change is under 1% of U."""
    model = custom(1e-8, external_potential="x**2/2 - 0.01*x*sin(10*t)")
    config = configure(model, [8], length=16, origin=-8, N=1000, **WALLS)
    solver = started(config, "particles")
    found = series(solver, 2 * np.pi * np.arange(4, 6), mean_of(lambda x: x))[-1]
    return math.isclose(found, -0.01 * 10 / 101, rel_tol=ONE_PERCENT)


def rising_diffusivity():
    config = configure(custom("t"), [8], N=200_000, output={"measure": ["msd"]})
    solver = started(config, "particles")
    solver.advance(1)
    noise = math.sqrt(2 / config.N)
    return math.isclose(solver.mean_square_displacement(), 1, rel_tol=ONE_PERCENT + SIGMAS * noise)


def harmonic_pairs():
    """The cluster is a trap for each of its particles."""
    model, start = custom(pair_potential="r**2/2"), formula("exp(-x**2/2)")
    config = configure(model, [32], length=16, origin=-8, N=3000, initial=start, **WALLS)
    return steady(config, np.arange(10, 130, 3), lambda s: s.positions().var(), 1)


def beside_still_particles(
    terms,
    A,
    number,
    cells=128,
):
    """A solver with 12000 particles A, and 4000 particles B that stand still in a wave."""
    model = mixture(terms, A=A, B=STILL)
    initial = formula({"B": f"1 + cos(2*pi*{number}*x)"})
    return started(configure(model, [cells], N=16_000, initial=initial), "particles")


def distances_to_B(solver):
    """With a row for each of the `POINTS`."""
    return np.abs((POINTS[:, None] - solver.positions()[12_000:, 0] + 0.5) % 1 - 0.5)


def has_profile(solver, times, f, weights, bias):
    """Whether ⟨f⟩ of the particles A is that of a density with these weights at the `POINTS`."""
    found = series(solver, times, lambda s: f(s.positions()[:12_000, 0]).mean())
    return agrees(found, weights @ f(POINTS) / weights.sum(), bias)


def under_a_fixed_pattern(power, bias):
    """B sets D for A, whose density then goes as 1/D."""
    A = {"diffusivity": f"(4*rho_G_B)**{power}"}
    solver = beside_still_particles({"kernel": "r < 0.1"}, A, 7)
    weights = (distances_to_B(solver) < 0.1).sum(axis=1) ** -float(power)
    return has_profile(solver, np.arange(0.02, 0.22, 1e-3), wave(7), weights, bias)


def rare_fast_particles():
    """One in 300 is within the kernel's range of B, and moves only until it gets to the edge."""
    model = mixture({"kernel": "r < 0.1"}, A={"diffusivity": "rho_G_B"}, B=STILL)
    near = "(abs(x - 0.5) < 0.001)"
    start = formula({"A": f"{near}/300 + (x < 0.002)", "B": near})
    solver = started(configure(model, [1000], N=16_000, initial=start), "particles")
    solver.advance(0.1)
    beyond = np.abs(solver.positions()[:12_000, 0] - 0.5) - 0.1
    return 0 < beyond[beyond < 0.3].mean() < 0.012


def swimmers_are_not_polarised(terms, speed, number, cells, span):
    """B sets the speed of A. Without a current, A heads each way as often at every point."""
    A = {"diffusivity": 0, "speed": speed, "tumble_rate": 0.5}
    solver = beside_still_particles(terms, A, number, cells)

    def polarisation(solver):
        x, heading = solver.positions()[:12_000, 0], solver.state()["heading"][0, :12_000]
        return 1 + np.mean(heading * 2 * np.sin(2 * np.pi * number * x))

    return agrees(series(solver, np.arange(2, 2 + span, 0.1), polarisation), 1, ONE_PERCENT)


def swimmers_under_a_kernel():
    return swimmers_are_not_polarised({"kernel": "r < 0.1"}, "(4*rho_G_B)**3", 7, 128, 4)


def swimmers_among_counts():
    return swimmers_are_not_polarised({}, "3 + 4*rho_B", 1, 8, 40)


def weak_pair_force():
    """A has Boltzmann's density in B's potential. Heun's steps add (D·k²·dt)²/12 to its wave."""
    solver = beside_still_particles({}, {"pair_potential": {"B": "5*exp(-(r/0.1)**2)"}}, 3)
    W = 5 * np.exp(-((distances_to_B(solver) / 0.1) ** 2))
    weights = np.exp(-W.sum(axis=1) / 16_000)
    return has_profile(solver, np.arange(0.5, 3.5, 0.01), wave(3), weights, ONE_PERCENT)


def sedimentation(cells, weights, exact):
    model = custom(0.1, external_potential="x")
    config = configure(model, [cells], N=10_000, **WALLS)
    return steady(config, np.arange(4, 24, 0.2), mean_of(weights), exact)


def layer_at_a_wall():
    return sedimentation(100, lambda x: x < 0.01, math.expm1(-0.1) / math.expm1(-10))


def height_above_a_wall():
    return sedimentation(2, lambda x: x, 0.1 - 1 / math.expm1(10))


def ten_turns():
    model, start = custom(1e-6, drift=["-y", "x"]), formula("abs(x - 1) < 0.125 and abs(y) < 0.125")
    config = configure(model, [32, 32], length=4, origin=-2, initial=start, N=100, **WALLS)
    solver = started(config, "particles")
    before, after = series(solver, [0, 20 * np.pi], lambda s: s.positions().mean(axis=0))
    return math.dist(before, after) < ONE_PERCENT + SIGMAS * math.sqrt(40e-6 * np.pi / config.N)


def weak_wave_in_the_diffusivity():
    """The density goes as 1/D. At this depth its wave is held to 1.5% of itself."""
    config = configure(custom("1 + 0.05*cos(2*pi*x)"), [8], N=30_000)
    exact = (math.sqrt(1 - 0.05**2) - 1) / 0.05
    return steady(config, np.arange(0.2, 20, 0.02), mean_of(wave(1)), exact, 0.015)


def fine_ripples():
    """The density goes as 1/D. The ripples are a small part of how D varies over the box."""
    D = "(2 + cos(200*pi*x))*(1 + 20*max(x - 0.5, 0))"
    config = configure(custom(D), [8], N=20_000, initial=formula("0.125 < x < 0.375"), **WALLS)
    ripple = mean_of(lambda x: 2 + wave(100)(x))
    return steady(config, np.arange(1e-4, 5e-4, 5e-6), ripple, math.sqrt(3))


def sudden_trap():
    """It stiffens a hundredfold, long after the probes have begun to wait for long."""
    model = custom(external_potential="x**2*(0.5 + 49.5*(t > 150))")
    solver = started(configure(model, [8], length=16, origin=-8, N=2000, **WALLS), "particles")
    solver.advance(150.5)
    return agrees(solver.positions()[:, 0] ** 2, 0.01, ONE_PERCENT)


def few_in_a_stiff_trap():
    """One particle in 200 is in the right half, where the trap is a hundred times as stiff."""
    model = custom(0.01, drift=["where(x < 0, -2 - x, 100*(2 - x))"])
    start = formula("(abs(x + 2) < 0.1) + 0.005*(abs(x - 2) < 0.1)")
    config = configure(model, [80], length=8, origin=-4, initial=start, end=10, N=4000, **WALLS)
    found = ensemble(config, "particles", 10, lambda s: np.abs(s.positions()[:, 0] - 2))
    return np.sum(found < 0.05) > 0.005 * found.size - SIGMAS * math.sqrt(0.005 * found.size)


def cloud_in_a_trap():
    """The trap gathers the particles, and then their attraction is 200 times as stiff."""
    terms = {"external_potential": "x**2/2", "pair_potential": "-0.01*exp(-(r/0.01)**2)"}
    config = configure(custom(1e-5, **terms), [8], length=2, origin=-1, N=2000, **WALLS)
    return steady(config, np.arange(5, 7, 0.02), lambda s: s.positions().var(), 1e-5 / 201)


def lone_particle():
    """It senses only itself, so its D is 1. A held ρ_G lets it stray from its own kernel."""
    model = custom("(rho_G*0.1*sqrt(pi))**4", kernel="exp(-(r/0.1)**2)")
    solver = started(configure(model, [32], N=1, interactions="mesh"), "particles")
    found = []
    for _ in range(400):
        solver.advance(1, 1)
        found.append(solver.store.species[0].D[0])
    return agrees(np.array(found), 1, 0.015)


def annihilation():
    """Walkers enter at the rate s and annihilate on meeting, so their density is (1 − G₁)/2.

    The mean parity of n sites obeys G(n + 1) + G(n − 1) = (2 + s·n)·G(n), with G(0) = 1.
    """
    s, ratio = 0.002, 0.0
    for n in range(200, 0, -1):
        ratio = 1 / (2 + s * n - ratio)
    model = custom(reactions={"0 -> A": s / 2000, "2 A -> 0": 1e7})
    solver = started(configure(model, [20_000], length=20_000, N=2000), "lattice")
    found = series(solver, np.arange(60, 660, 10), integral())
    return agrees(found / 10, (1 - ratio) / 2, ONE_PERCENT)


def delivers(source, exact):
    """Whether a source adds its integral over the box and ten units of time."""
    solver = started(configure(custom(0, reactions={"0 -> A": source}), [2048]), "deterministic")
    solver.advance(10)
    return math.isclose(solver.density().mean() - 1, exact, rel_tol=ONE_PERCENT)
