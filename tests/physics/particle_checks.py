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
    return steady(config, np.arange(1, 21, 0.25), mean_of(wave(1)), -0.02)


def wavy_speed():
    """ρ goes as 1/v."""
    config = configure(custom(0, speed="2 + cos(2*pi*x)", tumble_rate=6), [8], N=10_000)
    return steady(config, np.arange(4, 10, 0.1), mean_of(wave(1)), math.sqrt(3) - 2)


def jump_at_the_seam():
    """The particles start near the seam alone, in their steady profile."""
    start = formula("(x < 1/16 or x > 7/8)/(0.1 + x**2)")
    solver = started(configure(custom("0.1 + x**2"), [64], N=50_000, initial=start), "particles")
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


def under_a_fixed_pattern(power, bias, number=7):
    """Particles B stand still in a wave, and set D for A. Then A's density goes as 1/D."""
    terms = {"kernel": "r < 0.1"}
    model = mixture(
        terms, A={"diffusivity": f"(4*rho_G_B)**{power}"}, B={"diffusivity": 0, "share": 0.25}
    )
    start = formula({"B": f"1 + cos(2*pi*{number}*x)"})
    solver = started(configure(model, [128], N=16_000, initial=start), "particles")
    x, B = np.linspace(0, 1, 501)[1:], solver.positions()[12_000:, 0]
    apart = (x[:, None] - B + 0.5) % 1 - 0.5
    weights = (np.abs(apart) < 0.1).sum(axis=1) ** -float(power)
    exact = weights @ wave(number)(x) / weights.sum()
    found = series(
        solver,
        np.arange(0.02, 0.22, 1e-3),
        lambda s: wave(number)(s.positions()[:12_000, 0]).mean(),
    )
    return agrees(found, exact, bias)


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
