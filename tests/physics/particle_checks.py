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


def wavy_diffusivity():
    """ρ goes as 1/D, so the mean of cos is (√(1 − a²) − 1)/a."""
    config = configure(custom("1 + 0.8*cos(2*pi*x)"), [8], N=5000)
    return steady(config, np.arange(0.3, 2.3, 0.05), mean_of(wave(1)), -0.5)


def jump_at_the_seam():
    config = configure(custom("0.1 + x**2"), [64], N=20_000, initial="steady")
    exact = math.atan(1 / 64 / 0.1**0.5) / math.atan(1 / 0.1**0.5)
    return steady(config, np.linspace(1e-3, 9e-3, 200), mean_of(lambda x: x < 1 / 64), exact)


def crowded_cells():
    """With D = ρ a cell has half of Poisson's variance. The step adds up to a fifth."""
    config = configure(custom("rho"), [16], N=1600, boundary="periodic")
    times = np.arange(0.1, 0.6, 0.001)
    return steady(config, times, lambda s: s.density().var() * 100, 0.5 * 15 / 16, 0.2)


def under_a_fixed_pattern(power, number):
    """Particles B stand still in a wave, and set D for A. Then A's density goes as 1/D."""
    terms = {"kernel": "exp(-(r/0.1)**2)"}
    model = mixture(
        terms, A={"diffusivity": f"(4*rho_G_B)**{power}"}, B={"diffusivity": 0, "share": 0.25}
    )
    start = formula({"B": f"1 + cos(2*pi*{number}*x)"})
    solver = started(configure(model, [128], N=16_000, initial=start), "particles")
    x, B = np.linspace(0, 1, 501)[1:], solver.positions()[12_000:, 0]
    apart = (x[:, None] - B + 0.5) % 1 - 0.5
    weights = np.exp(-((apart / 0.1) ** 2)).sum(axis=1) ** -float(power)
    exact = weights @ wave(number)(x) / weights.sum()
    found = series(
        solver,
        np.arange(0.02, 0.22, 1e-3),
        lambda s: wave(number)(s.positions()[:12_000, 0]).mean(),
    )
    return agrees(found, exact, ONE_PERCENT)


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
    times = 0.002 + 4e-5 * np.arange(1500)
    return waves_of_a_gas(model, lambda e, k: 200 * e.kernel.transform(k), times, 20_000, 0.02)


def source_between_open_walls():
    config = configure(custom(reactions={"0 -> A": 1}), [8], N=20_000, boundary="absorbing")
    return steady(config, np.arange(30, 70, 1.0), integral(), 1 / 12)


def source_beside_a_sink():
    """A uniform source, and decay at the rate q² in the left half alone."""
    q = 10
    model = custom(reactions={"0 -> A": 10, "A -> 0": f"{q**2}*(x < 0.5)"})
    exact = 10 * (1 / q**2 + (1 / q**2 + 0.5 / q / math.tanh(q / 2)) / 2 + 1 / 24)
    config = configure(model, [8], N=5000, **WALLS)
    return steady(config, np.arange(1.5, 9.5, 0.1), integral(), exact)


def long_growth():
    model = mixture({"reactions": {"S -> I": "rho_I"}, "diffusivity": 0}, S={}, I={"share": 1e-12})
    solver = started(configure(model, [2]), "deterministic")
    solver.advance(22)
    return math.isclose(
        solver.densities()[1, 0], 1 / (1 + 1e12 * math.exp(-22)), rel_tol=ONE_PERCENT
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
