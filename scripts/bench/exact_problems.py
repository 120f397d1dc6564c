"""Problems with exact answers, on which the benchmark and the tests judge dt: auto."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numba
import numpy as np
from scipy import integrate, optimize, sparse, special

from dkrun.config import Config, load_config
from dkrun.config.timeline import build_timeline
from dkrun.numerics.buffers import Array
from dkrun.solvers.base import Solver
from dkrun.solvers.choice import make_solver
from dkrun.starts.profiles import initial_state

Measure = Callable[[Solver], float]


class Outcome(NamedTuple):
    #: The measured value over the exact one, less 1, and the standard error of that.
    error: float
    noise: float
    #: In one realization.
    steps: float


class Problem(NamedTuple):
    name: str
    config: Config
    #: It is averaged over the samples of the averaging window.
    measure: Measure
    exact: Callable[[], float]
    realizations: int = 8

    def solve(self, changes: dict[str, Any] | None = None) -> Outcome:
        config = self.config.updated(changes or {})
        (framework,), timeline = config.framework, build_timeline(config)
        solver, values, steps = make_solver(config, framework), [], []
        initial = initial_state(config, framework)
        for key in range(1 if framework == "deterministic" else self.realizations):
            solver.start(initial, config.time.start, key)
            samples = []
            for index, time in enumerate(timeline.samples):
                solver.advance(time)
                samples += [self.measure(solver)] if index >= timeline.window else []
            values.append(np.mean(samples) / self.exact())
            steps.append(solver.steps)
        noise = np.std(values, ddof=1) / math.sqrt(len(values)) if len(values) > 1 else 0.0
        return Outcome(float(np.mean(values)) - 1, float(noise), float(np.mean(steps)))


def system(
    framework: str, N: int, end: float, model: dict[str, Any], grid: dict[str, Any], **keys: Any
) -> Config:
    """By default the last sample alone is measured. With `since`, all from that time on are."""
    output = {"average_from": keys.pop("since", end), **keys.pop("output", {})}
    run = {"framework": framework, "N": N, "time": {"end": end}, "output": output, "seed": 1}
    return load_config({"model": {"name": "custom", **model}, "grid": grid, **run, **keys})


def formula(density: object, **others: str) -> dict[str, object]:
    return {"kind": "formula", "density": density, **others}


def mean_of(f: Callable[..., Array]) -> Measure:
    """∫f·ρ dx."""

    def measure(solver: Solver) -> float:
        if (x := solver.positions()) is not None:
            return float(f(*x.T).sum() / (solver.settings.N or 1))
        weights = f(*solver.grid.coordinates().values())
        return float((weights * solver.density()).sum() * solver.grid.cell_volume)

    return measure


def mass_of(species: int) -> Measure:
    return lambda solver: float(solver.densities()[species].sum() * solver.grid.cell_volume)


def _weighted_mean(
    f: Callable[[Array], Array], weight: Callable[[Array], Array], x: Array
) -> float:
    return float(np.trapezoid(f(x) * weight(x), x) / np.trapezoid(weight(x), x))


@functools.cache
def _magnetisation() -> float:
    """Desai and Zwanzig's m = ⟨x⟩ under exp(−(x⁴/4 − x²/2 + (x − m)²/2)/D)."""
    x = np.linspace(-3, 3, 4001)

    def excess(m: float) -> float:
        return _weighted_mean(lambda x: x, lambda x: np.exp(-(x**4 / 4 - m * x) / 0.3), x) - m

    return float(optimize.brentq(excess, 0.1, 2))


@numba.njit
def _annihilate(sites: int, pair_rate: float, end: float, seed: int) -> int:
    """Gillespie's exact steps for walkers on a ring, which hop at the rate 2 and annihilate.

    There is one walker a site on average. Returns how many are left.
    """
    np.random.seed(seed)
    counts, time = np.bincount(np.random.randint(0, sites, sites), minlength=sites), 0.0
    while True:
        rates = np.cumsum(counts * (2 + pair_rate * (counts - 1)))
        wait, where, what = np.random.random(3)
        time -= math.log(wait) / (rates[-1] + 1e-300)
        if time > end:
            return int(counts.sum())
        site = np.searchsorted(rates, where * rates[-1])
        luck = what * (2 + pair_rate * (counts[site] - 1))
        if luck < 2:
            counts[site] -= 1
            counts[(site + (1 if luck < 1 else -1)) % sites] += 1
        else:
            counts[site] -= 2


@functools.cache
def _survivors() -> float:
    """A ring of 100 sites is as good as an endless one by t = 4. The error is 0.1%."""
    return float(np.mean([_annihilate(100, 50.0, 4.0, seed) for seed in range(40_000)])) / 100


@functools.cache
def _adopters() -> float:
    """The limit of many particles, on four times the cells, where the kernel is all but a point."""
    x, D = (np.arange(512) + 0.5) / 512, 0.01125
    coarse = ((np.arange(128) + 0.5) / 128).repeat(4)
    non, adopt = np.exp(-((coarse - 0.5) ** 2) / 0.08), np.exp(-((coarse - 0.7) ** 2) / 0.0002)
    rise = np.diff((3.6 * (x - 0.5) ** 2 - 0.1) ** 2) / D
    up, down = (D * 512**2 / special.exprel(sign * rise) for sign in (1, -1))
    hops = sparse.diags([up, -np.append(up, 0) - np.append(0, down), down], [-1, 0, 1]).tocsr()

    def change(_: float, y: Array) -> Array:
        a, b = y.reshape(2, -1)
        return np.concatenate([hops @ a - 0.4 * a * b, hops @ b + 0.4 * a * b])

    start = np.concatenate([0.8 * non / non.mean(), 0.2 * adopt / adopt.mean()])
    return float(integrate.solve_ivp(change, (0, 1), start, rtol=1e-6).y[512:, -1].mean())


@functools.cache
def _infected() -> float:
    def change(_: float, y: Array) -> list[float]:
        return [-y[0] * y[1], y[0] * y[1] - 0.1 * y[1]]

    return float(
        integrate.solve_ivp(change, (0, 10), [0.9999, 1e-4], rtol=1e-10, atol=1e-14).y[1, -1]
    )


def _synchrony(K: float) -> float:
    """Kuramoto's r = I₁(K·r)/I₀(K·r)."""
    return float(optimize.brentq(lambda r: special.i1(K * r) / special.i0(K * r) - r, 0.01, 1))


def _order(solver: Solver) -> float:
    cosine, sine = (mean_of(lambda x, f=f: f(2 * np.pi * x))(solver) for f in (np.cos, np.sin))
    return math.hypot(cosine, sine)


WALLS, OPEN = {"boundary": "reflecting"}, {"boundary": "absorbing"}
LINE = {"shape": 240, "length": 12, "origin": -6, **WALLS}
UNIT = np.linspace(0, 1, 4001)
SIR = {
    "diffusivity": 0.001,
    "kernel": "r <= 0.25",
    "species": {"S": {}, "I": {"share": 0.0001}, "R": {"share": 0}},
    "reactions": {"S -> I": "rho_G_I", "I -> R": 0.1},
}
KURAMOTO = {"pair_potential": "-3*cos(2*pi*r)", "nearest_image": True}
WAVE = formula("1 + 0.5*cos(2*pi*x)")

PROBLEMS = [
    Problem(
        "a double well with a mean field, particles: ⟨x⟩",
        system(
            "particles",
            2000,
            40,
            {
                "diffusivity": 0.3,
                "external_potential": "x**4/4 - x**2/2",
                "pair_potential": "r**2/2",
            },
            {"shape": 96, "length": 6, "origin": -3, **WALLS},
            initial=formula("exp(-(x - 1)**2/0.2)"),
            since=20,
        ),
        mean_of(lambda x: x),
        _magnetisation,
        realizations=32,
    ),
    Problem(
        "fast annihilation, lattice: the mass",
        system("dk", 2000, 4, {"reactions": {"2 A -> 0": 1e5}}, {"shape": 2000, "length": 2000}),
        mass_of(0),
        _survivors,
        realizations=200,
    ),
    Problem(
        "a rate under a narrow kernel, particles: the adopters",
        system(
            "particles",
            1000,
            1,
            {
                "diffusivity": 0.01125,
                "external_potential": "(3.6*(x - 0.5)**2 - 0.1)**2",
                "kernel": "r <= 0.002",
                "species": {"non": {"share": 0.8}, "adopt": {"share": 0.2}},
                "reactions": {"non -> adopt": "0.4*rho_G_adopt"},
            },
            {"shape": 128, **WALLS},
            initial=formula(
                {"non": "exp(-(x - 0.5)**2/0.08)", "adopt": "exp(-(x - 0.7)**2/0.0002)"}
            ),
        ),
        mass_of(1),
        _adopters,
        realizations=64,
    ),
    Problem(
        "an epidemic with a rate formula, deterministic: the infected",
        system("deterministic", 1, 10, SIR, {"shape": 16}),
        mass_of(1),
        _infected,
    ),
    Problem(
        "the same, lattice",
        system("dk", 10**10, 10, SIR, {"shape": 16}),
        mass_of(1),
        _infected,
    ),
    Problem(
        "a source between absorbing walls, particles: the mass",
        system(
            "particles", 20_000, 10, {"reactions": {"0 -> A": 1}}, {"shape": 32, **OPEN}, since=5
        ),
        mass_of(0),
        lambda: 1 / 12,
    ),
    Problem(
        "a source in a flow, particles: the mass",
        system(
            "particles",
            100_000,
            100,
            {"diffusivity": 0.01, "drift": [1], "reactions": {"0 -> A": 0.02}},
            {"shape": 200, **OPEN},
            since=50,
        ),
        mass_of(0),
        lambda: 0.02 * (1 / 2 - 0.01),
    ),
    Problem(
        "a pulse in a spot, lattice: the mass",
        system(
            "dk",
            10**7,
            10,
            {
                "diffusivity": 0.001,
                "reactions": {
                    "0 -> A": "1e4*((x-0.5)**2 + (y-0.5)**2 < 0.03**2)*(0.52 < t < 0.56)"
                },
            },
            {"shape": [50, 50]},
        ),
        mass_of(0),
        lambda: 1 + 1e4 * math.pi * 0.03**2 * 0.04,
        realizations=2,
    ),
    Problem(
        "a harmonic trap, particles: ⟨x²⟩",
        system("particles", 5000, 100, {"external_potential": "x**2/2"}, LINE, since=10),
        mean_of(np.square),
        lambda: 1.0,
    ),
    Problem(
        "a shaken trap, particles: ⟨x⟩ as the trap passes its centre",
        system(
            "particles",
            5000,
            20 * math.pi,
            {"diffusivity": 0.01, "external_potential": "(x - sin(2*t))**2/2"},
            LINE,
        ),
        mean_of(lambda x: x),
        lambda: -2 / 5,
    ),
    Problem(
        "sedimentation, particles: the mass in the lowest cell",
        system(
            "particles",
            5000,
            20,
            {"diffusivity": 0.1, "external_potential": "x"},
            {"shape": 50, **WALLS},
            since=4,
        ),
        mean_of(lambda x: x < 0.02),
        lambda: math.expm1(-0.2) / math.expm1(-10),
    ),
    Problem(
        "a D of position, particles: the mass within 1/32 of a wall",
        system(
            "particles",
            20_000,
            4,
            {"diffusivity": "0.1 + x**2"},
            {"shape": 32, **WALLS},
            initial="steady",
            since=0.2,
        ),
        mean_of(lambda x: x > 31 / 32),
        lambda: 1 - math.atan(31 / 32 / 0.1**0.5) / math.atan(1 / 0.1**0.5),
    ),
    Problem(
        "ten turns of an eddy, particles: ⟨x + y⟩",
        system(
            "particles",
            2000,
            20 * math.pi,
            {"diffusivity": 1e-4, "drift": ["-y", "x"]},
            {"shape": [64, 64], "length": 4, "origin": -2, **WALLS},
            initial=formula("exp(-((x - 1)**2 + y**2)/0.02)"),
        ),
        mean_of(lambda x, y: x + y),
        lambda: 1.0,
    ),
    Problem(
        "free swimmers, particles: the MSD",
        system(
            "particles",
            20_000,
            100,
            {"diffusivity": 0, "speed": 1, "rotational_diffusivity": 1},
            {"shape": [8, 8]},
            output={"measure": ["msd"]},
        ),
        lambda solver: solver.mean_square_displacement(),
        lambda: 2 * (100 - 1.0),
    ),
    Problem(
        "swimmers with a speed of position, particles: the density's wave",
        system(
            "particles",
            10_000,
            20,
            {"diffusivity": 0, "speed": "2 + cos(2*pi*x)", "tumble_rate": 2},
            {"shape": 32},
            since=4,
        ),
        mean_of(lambda x: np.cos(2 * np.pi * x)),
        lambda: math.sqrt(3) - 2,
    ),
    Problem(
        "Kuramoto's model, particles: the order parameter",
        system("particles", 20_000, 2, KURAMOTO, {"shape": 64}, initial=WAVE, since=1),
        _order,
        lambda: _synchrony(3),
        realizations=4,
    ),
    Problem(
        "flights, deterministic: a wave's amplitude",
        system(
            "deterministic",
            1,
            1,
            {"diffusivity": 0.01, "levy": {"index": 1, "coefficient": 0.2}},
            {"shape": 128},
            initial=WAVE,
        ),
        _order,
        lambda: 0.25 * math.exp(-0.01 * (2 * math.pi) ** 2 - 0.2 * 2 * math.pi),
    ),
    Problem(
        "an ideal gas, finite volumes: the variance of a cell",
        system("dk", 10**6, 2, {}, {"shape": 64}, since=0.2),
        lambda solver: float(solver.density().var()),
        lambda: 63e-6,
        realizations=64,
    ),
]
