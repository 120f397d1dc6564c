"""Small runs of fields under dt: auto, each of which says whether it agrees with theory.

Each is built so that one bound sets its steps. Its first output lies at least 64 steps from the
start even with that bound ten times as long, as the output times would otherwise set the step.
Where the grid has an error of its own, most compare with the theory of the same grid.
"""

import numpy as np
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.optimize import brentq
from scipy.special import i0e, i1e

from tests.systems import (
    agrees,
    configure,
    convolved,
    custom,
    formula,
    kuramoto,
    mixture,
    series,
    started,
)

FLAT = {"perturbation": 0}


def close(found, expected, bias):
    """Whether a result without noise is within this share of the largest expected value."""
    return bool(np.abs(np.subtract(found, expected)).max() <= bias * np.abs(expected).max())


def waves(solver):
    """The Fourier coefficients of the first species' density."""
    return np.fft.rfft(solver.densities()[0], norm="forward")


def centres(cells):
    return (np.arange(cells) + 0.5) / cells


def grid_k2(mode, cells):
    """−∇² by differences, for a wave in a box of length 1."""
    return (2 * cells * np.sin(np.pi * mode / cells)) ** 2


def laplacian(f, h):
    return (np.roll(f, 1) - 2 * f + np.roll(f, -1)) / h**2


def integrated(rate, start, times, rtol=1e-9):
    return solve_ivp(
        lambda _, y: rate(y), (0, times[-1]), start, "LSODA", times, rtol=rtol, atol=1e-20
    ).y.T


def cell_variance(model, scheme, expected, bias):
    """In units of the variance of an ideal gas."""
    config = configure(model, [9], N=10**8, initial=FLAT, scheme=scheme)
    rho = series(started(config, "dk"), np.arange(5, 55, 0.02))
    return agrees(rho.var(axis=1) * config.N / 8, expected, bias)


def structure(model, scheme, band, expected, interval, bias):
    """The first species' N·s(k) over `expected(k)`, averaged over a band of kh/π, with h = 1."""
    config = configure(model, [256], length=256, N=10**10, initial=FLAT, scheme=scheme)
    modes = np.arange(*np.multiply(band, 128), dtype=int)
    found = series(started(config, "dk"), interval * np.arange(80, 480), waves)[:, modes]
    ratio = config.N * np.abs(256 * found) ** 2 / expected(np.pi * modes / 128)
    return agrees(ratio.mean(axis=1), 1, bias)


def ideal_gas(scheme):
    """Independent particles have Poisson's variance at any stable step."""
    return cell_variance(custom(), scheme, 1, bias=0)


def crowded_gas(scheme, bias):
    """With D = ρ the variance is D/(∂(Dρ)/∂ρ) = ½."""
    return cell_variance(custom("rho"), scheme, 0.5, bias)


def published_gas():
    """Centred noise gives a wave the variance cos²(kh/2)."""
    expected = np.mean(np.cos(np.pi * np.arange(1, 9) / 9) ** 2)
    return cell_variance(custom(), "published", expected, bias=0.25)


def driven_species():
    """For D_A ∝ ρ_B², J = [[1, 2], [0, 1]], and J·S + S·Jᵀ = 1 gives S_AA = 3/2."""
    model = mixture(A={"diffusivity": "(512*rho_B)**2"}, B={})
    return structure(model, "auto", (0.75, 1), lambda k: 1.5, interval=1.25, bias=0.08)


def free_swimmers(tumble_rate):
    """They have N·s(k) = 1. Steps damp most the waves with kh = π/2, which oscillate fastest."""
    model = custom(0, speed=1, tumble_rate=tumble_rate)
    return structure(model, "auto", (0.3, 0.7), lambda k: 1, interval=0.4 / tumble_rate, bias=0.03)


def chasing_species():
    """Their diffusion has the eigenvalues 1 ± 4i, so a wave turns from one into the other."""
    model = mixture(A={"diffusivity": "exp(8*rho_B - 4)"}, B={"diffusivity": "exp(4 - 8*rho_A)"})
    config = configure(model, [64], initial=formula({"A": "1 + 1e-3*cos(2*pi*x)"}))
    solver, time = started(config, "deterministic"), 0.004
    before, after = series(solver, [0, time], lambda solver: solver.densities() - 0.5)
    expected = expm(-time * grid_k2(1, 64) * np.array([[1, 4], [-4, 1]])) @ before
    return close(after, expected, 0.01)


def stiffening_diffusivity():
    """As ρ grows, ∂(Dρ)/∂ρ goes from about D to 5·D, which the stability limit has to follow."""
    model = custom("1 + (rho/2)**4", reactions={"A -> 2 A": "10 + 5*cos(2*pi*x)"})
    solver = started(configure(model, [16], initial=FLAT), "deterministic")
    births, times = 10 + 5 * np.cos(2 * np.pi * centres(16)), np.linspace(0.07, 0.12, 11)
    expected = integrated(
        lambda y: laplacian(y + y**5 / 16, 1 / 16) + births * y, np.ones(16), times
    )
    return close(series(solver, times), expected, 0.01)


def repelling_gas(scheme, bias):
    """N·s(k) = D/(D + ρ·Ŵ(k)), for the waves that the pair potential moves fastest."""
    model = custom(0.01, pair_potential="128/sqrt(pi)*exp(-(r/2)**2)")
    return structure(model, scheme, (0.2, 0.45), lambda k: 1 / (1 + 100 * np.exp(-(k**2))), 3, bias)


def kernel_gas():
    """N·s(k) = 1/(1 + p·Ĝ(k)) for D ∝ ρ_Gᵖ, for the waves that the kernel moves fastest."""
    model = custom("(256*rho_G)**20", kernel="exp(-(r/2)**2)")
    return structure(
        model, "auto", (0.2, 0.45), lambda k: 1 / (1 + 20 * np.exp(-(k**2))), 0.1, bias=0.02
    )


def carried_wave(peclet):
    """A wave that a flow carries along decays at D·k²."""
    model = custom(drift=[64 * peclet])
    solver = started(configure(model, [64], initial=formula("1 + cos(2*pi*x)/2")), "deterministic")
    before, after = np.abs(series(solver, [0, 0.05], waves)[:, 1])
    return close(np.log(before / after) / 0.05, 4 * np.pi**2, 0.02)


def swimmers_wave(model, framework, mode, amplitude, matrix, times):
    """A small wave's complex growth rate is an eigenvalue for its density and polarisation.

    It is fitted to four evenly spaced times as a sum of two exponentials (Prony's method).
    """
    start = formula(f"1 + {amplitude}*cos({2 * mode}*pi*x)", sampling="quiet")
    solver = started(configure(model, [64], N=10**15, initial=start), framework)
    a = series(solver, times, waves)[:, mode].real
    factors = np.roots([1, *np.linalg.solve([[a[1], a[0]], [a[2], a[1]]], -a[2:])])
    rates = np.log(factors) / (times[1] - times[0])
    expected = np.linalg.eigvals(matrix)
    return close(rates[rates.imag.argmax()], expected[expected.imag.argmax()], 0.01)


def swimmers_that_never_turn():
    """They carry half of a wave each way."""
    config = configure(custom(0, speed=1), [64], initial=formula("1 + cos(2*pi*x)/2"))
    before, after = series(started(config, "deterministic"), [0, 9]) - 1
    return close(after, before * np.cos(9 * 64 * np.sin(2 * np.pi / 64)), 0.01)


def sensing_swimmers():
    """With the speed ρ_G, waves of density run √(1 + Ĝ(k)) times as fast as the swimmers."""
    model = custom(0, speed="rho_G", tumble_rate=4, kernel="exp(-(r/0.02)**2)")
    k, G = 64 * np.sin(2 * np.pi / 64), np.exp(-((0.02 * np.pi) ** 2))
    matrix = [[0, -k], [k * (1 + G), -4]]
    return swimmers_wave(model, "deterministic", 1, 1e-3, matrix, [0.8, 1, 1.2, 1.4])


def fast_tumbling():
    """Swimmers that tumble at the rate γ diffuse with D = v²/γ."""
    model = custom(0, speed=1, tumble_rate=1000)
    solver = started(configure(model, [64], initial=formula("1 + cos(2*pi*x)/2")), "deterministic")
    before, after = np.abs(series(solver, [0, 0.5], waves)[:, 1])
    return close(np.log(before / after) / 0.5, (64 * np.sin(2 * np.pi / 64)) ** 2 / 1000, 0.01)


def tumbling_on_the_lattice():
    """Hops downstream add the diffusivity v·h/2."""
    k, damping = 64 * np.sin(4 * np.pi / 64), grid_k2(2, 64) / 128
    matrix = [[-damping, -k], [k, -damping - 20]]
    model = custom(0, speed=1, tumble_rate=20)
    return swimmers_wave(model, "lattice", 2, 0.9, matrix, [0.64, 0.7, 0.76, 0.82])


def flights_from_a_source():
    """Flights and deaths at the rate 1 flatten a source's wave by 1/(1 + its rate of decay)."""
    terms = {"reactions": {"0 -> A": "1 + cos(2*pi*x)/2", "A -> 0": 1}}
    model = custom(0, levy={"index": 1.5, "coefficient": 1}, **terms)
    solver = started(configure(model, [32], initial=FLAT), "deterministic")
    solver.advance(1)
    return close(abs(waves(solver)[1]), 0.25 / (1 + grid_k2(1, 32) ** 0.75), 0.01)


def rough_start(model, scheme, k2):
    """A peak in one cell spreads as the exact decay of its waves says, and leaves no ringing."""
    config = configure(model, [128], N=10**14, initial=FLAT, scheme=scheme)
    start, time = 1 + 10 * (np.arange(128) == 0), 0.065
    solver = started(config, "dk", start / start.mean())
    before, after = series(solver, [0, time]) - 1
    return close(after, np.fft.irfft(np.fft.rfft(before) * np.exp(-time * k2)), 0.01)


def rough_start_spectral():
    return rough_start(custom(), "spectral", (2 * np.pi * np.arange(65)) ** 2)


def rough_start_implicit():
    model = custom("rho_G**0.001", kernel="exp(-(r/0.2)**2)")
    G = np.exp(-((0.2 * np.pi * np.arange(65)) ** 2))
    return rough_start(model, "auto", grid_k2(np.arange(65), 128) * (1 + 0.001 * G))


def rough_start_in_a_void():
    """D = 1/ρ_G is some 70 times its typical value in the void, where a peak must not ring."""
    model, time = custom("1/rho_G", kernel="exp(-(r/0.05)**2)"), 0.002
    start = np.exp(3 * np.cos(2 * np.pi * centres(256))) * (1 + (np.arange(256) == 128))
    solver = started(configure(model, [256], N=10**14), "dk", start / start.mean())
    before, after = series(solver, [0, time])
    G = np.exp(-((0.05 * np.pi * np.arange(129)) ** 2))
    (expected,) = integrated(
        lambda y: laplacian(y / np.fft.irfft(G * np.fft.rfft(y)), 1 / 256), before, [time], 1e-5
    )
    return close(after[120:136], expected[120:136], 0.02)


def repelled_wave():
    """A long wave decays at k²·(D + Ŵ(k)), beside a short one that is much faster."""
    model = custom(1e-3, pair_potential="exp(-(r/0.04)**2)")
    config = configure(model, [32], initial=formula("1 + 0.01*cos(2*pi*x) + 0.001*cos(16*pi*x)"))
    before, after = np.abs(series(started(config, "deterministic"), [0, 4], waves)[:, 1])
    W = 0.04 * np.sqrt(np.pi) * np.exp(-((0.04 * np.pi) ** 2))
    return close(np.log(before / after) / 4, 4 * np.pi**2 * (1e-3 + W), 0.01)


def deep_cluster():
    """Kuramoto's steady density is ∝ exp(K·r·cos 2πx), where r = I₁(K·r)/I₀(K·r)."""
    K = 100
    config = configure(kuramoto(K), [96], initial=formula("1 + cos(2*pi*x)/2"), scheme="spectral")
    solver = started(config, "deterministic")
    solver.advance(0.005)
    r = brentq(lambda r: r - i1e(K * r) / i0e(K * r), 0.1, 1)
    expected = np.exp(K * r * (np.cos(2 * np.pi * centres(96)) - 1)) / i0e(K * r)
    return close(solver.density(), expected, 0.01)


def relaxation_in_a_well():
    """In U = cos 2πx, the slowest rate is an eigenvalue of ∇·(∇ρ + ρ∇U) on the Fourier modes."""
    model = custom(external_potential="cos(2*pi*x)")
    config = configure(model, [13], initial=formula("1 + sin(2*pi*x)/2"), scheme="spectral")
    n = np.arange(-6, 7)
    L = -np.diag(n**2) - n[:, None] * (np.eye(13, k=-1) - np.eye(13, k=1)) / 2
    rate = -4 * np.pi**2 * np.sort(np.linalg.eigvals(L).real)[-2]
    odd = series(started(config, "deterministic"), [0.35, 0.4]) @ np.sin(2 * np.pi * centres(13))
    return close(np.log(odd[0] / odd[1]) / 0.05, rate, 0.01)


def collapse():
    """The uniform state is stable, but a bump collapses into a cluster with ρ ∝ exp(−W∗ρ/D)."""
    model = custom(pair_potential="-50*exp(-(r/0.01)**2)")
    start = formula("exp(-((x - 0.5)/0.03)**2)")
    solver = started(configure(model, [1024], initial=start, scheme="spectral"), "deterministic")
    solver.advance(4e-4)
    rho, cluster = solver.density(), slice(502, 522)
    boltzmann = np.exp(-convolved(solver.grid, solver.equation.sole.pair_potential, rho))[cluster]
    return close(rho[cluster], boltzmann * rho[cluster].sum() / boltzmann.sum(), 0.01)


def sudden_synchrony():
    """A tiny wave grows by 27 e-folds, and then the order stays at r = I₁(K·r)/I₀(K·r)."""
    start = formula("1 + 1e-12*cos(2*pi*x)")
    config = configure(kuramoto(20), [32], initial=start, scheme="spectral")
    found = series(started(config, "deterministic"), np.linspace(0.069, 0.0966, 5), waves)[3:, 1]
    return close(np.abs(found), brentq(lambda r: i1e(20 * r) / i0e(20 * r) - r, 0.5, 1), 0.01)


def ripples_in_a_well():
    """With next to no D, the density rides on paths along which tan(πx) grows as exp(t)."""
    model = custom(1e-9, external_potential="cos(2*pi*x)/(2*pi)**2")
    config = configure(model, [128], initial=formula("1 + cos(16*pi*x)/2"), scheme="spectral")
    solver, x, t = started(config, "deterministic"), centres(128), 0.5
    solver.advance(t)
    origin = np.arctan(np.tan(np.pi * x) * np.exp(-t)) / np.pi
    squeeze = np.sin(2 * np.pi * origin) / np.sin(2 * np.pi * x)
    return close(solver.density(), squeeze * (1 + np.cos(16 * np.pi * origin) / 2), 0.003)


def predators_and_prey(share, amplitude, bystanders, times):
    """ρ/share − 1 of prey and predators, in a run and by SciPy's integrator.

    The prey start `amplitude` above their steady density. The rest of the mass does not react,
    and has the profile `bystanders`.
    """
    reactions = {"A -> 2 A": 1, "A + B -> 2 B": 1 / share, "B -> 0": 1}
    shares = {"A": share * (1 + amplitude), "B": share, "C": 1 - share * (2 + amplitude)}
    species = {name: {"share": each} for name, each in shares.items()}
    model = mixture({"diffusivity": 1e-9, "reactions": reactions}, **species)
    solver = started(configure(model, [4], initial=formula({"C": bystanders})), "deterministic")
    found = series(solver, times, lambda solver: solver.densities()[:2, 0]) / share - 1
    expected = amplitude * integrated(
        lambda y: [-y[1] * (1 + amplitude * y[0]), y[0] * (1 + amplitude * y[1])], [1, 0], times
    )
    return found, expected


def small_cycles(amplitude, bystanders="1"):
    """The complex growth rate of small cycles, over 50 radians.

    The smaller they are beside the bystanders' pattern or the mean, the more those set the step.
    """
    found, expected = (
        each[0] @ [1, 1j] for each in predators_and_prey(0.25, amplitude, bystanders, [50])
    )
    return close(50j + np.log(found / expected), 50j, 0.01)


def large_cycles(share):
    """The errors in the species' masses compound, here up to the eighth cycle."""
    found, expected = predators_and_prey(share, 1, "1", np.arange(47, 54, 0.5))
    return close(1 + found, 1 + expected, 0.01)


def smooth_decay():
    """A long wave decays without stirring up any other, beyond rounding errors."""
    model = custom(reactions={"A -> 0": 1, "0 -> A": 1})
    solver = started(configure(model, [128], initial=formula("1 + cos(2*pi*x)/2")), "deterministic")
    solver.advance(0.2)
    found = np.abs(waves(solver))
    return close(found[1:].sum(), found[1], 1e-9)
