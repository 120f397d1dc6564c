"""The swimmers' kernels against their formulas in plain NumPy, with the same random numbers.

A field has the axes (heading, *cells), and particles have (axis, particle). The swimmer is the
second species, so that its streams are not the first species' own.
"""

from typing import NamedTuple

import numpy as np
import pytest
from scipy.special import exprel

from dkrun.numerics.streams import DIFFUSION, HEADINGS, HOPS, NEW_HEADINGS, PER_DRAW, TUMBLES
from tests.solvers.draws import Draws
from tests.systems import SIGMAS, configure, formula, mixture, started

STEPS = 3
ROUGH = formula("1.05 + sin(40*x)")

#: Each case's terms. The speed changes sign, and the swimmers' diffusivity outweighs the smooth
#: part of the potential only where they are fast.
TERMS = {
    "free": {"diffusivity": "0", "speed": "1.5"},
    "diffusing": {"diffusivity": "0.02", "speed": "2*exp(-rho/2) + 100*t"},
    "upwind": {
        "diffusivity": "0",
        "speed": "0.5 + cos(2*pi*x)",
        "external_potential": "0.3*sin(2*pi*x + 0.3) + 0.05*(x > 0.61)",
    },
    "fick": {
        "diffusivity": "0.02 + 0.015*sin(2*pi*x) + 0.01*y",
        "convention": "fick",
        "speed": "0.5 + cos(2*pi*x) + y/2",
        "external_potential": "0.3*sin(2*pi*x + 0.3)*cos(3*y) + 0.05*(x > 0.61)",
    },
}
#: So slow that even runs across the whole box do not outweigh the potential.
TERMS["slow"] = TERMS["upwind"] | {"speed": "0.02"}
TERMS["ito"] = TERMS["fick"] | {"convention": "ito"}


def value(text, **variables):
    """A formula by Python's own rules, at every x. In 1D, y is x."""
    names = {"sin": np.sin, "cos": np.cos, "exp": np.exp, "pi": np.pi, "y": variables["x"]}
    return eval(text, names | variables) + np.zeros_like(variables["x"])


def swimmers(terms, shape, boundary, dt, *, headings=None, reactions=None, **keys):
    """A config in which a species that never moves comes before the swimmer."""
    if len(shape) == 1:
        terms = {k: v.replace("y", "x") if isinstance(v, str) else v for k, v in terms.items()}
    model = mixture(
        {"diffusivity": 0} | ({"reactions": reactions} if reactions else {}),
        still={"share": 0.1},
        swimmer=terms,
    )
    length = [1, 0.8, 1.3][: len(shape)]
    config = configure(model, shape, length=length, boundary=boundary, dt=dt, **keys)
    return config.updated({"grid.headings": headings})


def by_heading(solver):
    return solver.state()["headed_1"].reshape(-1, *solver.grid.shape)


class Cells:
    """The terms on the cells at the start of a step, and the hops between cells and headings."""

    def __init__(self, grid, terms, count, **sensed):
        self.grid, self.count = grid, count
        at = sensed | {k: np.broadcast_to(x, grid.shape) for k, x in grid.coordinates().items()}
        self.D, self.v, self.U = (
            value(terms.get(name, "0"), **at)[None]
            for name in ("diffusivity", "speed", "external_potential")
        )
        self.alpha = terms.get("convention") == "fick"
        self.tumble, D_r = terms.get("tumble_rate", 0), terms.get("rotational_diffusivity", 0)
        self.turn = D_r / (2 - 2 * np.cos(2 * np.pi / count))
        self.gamma = self.tumble + (grid.dimension - 1) * D_r
        angle = 2 * np.pi * (np.arange(count) + 0.5) / count
        self.e = (
            np.array([[[1], [-1]]])
            if grid.dimension == 1
            else np.array([np.cos(angle), np.sin(angle)])[..., None, None]
        )
        #: The ways out of a cell, as (axis, sign, spacing).
        self.ways = [(a, sign, h) for a, h in enumerate(grid.spacing) for sign in (1, -1)]

    def mirrored(self, field, axis):
        """θ → π − θ at a wall across x, and θ → −θ across y. In 1D the two headings swap."""
        turn = self.count // 2 if (self.grid.dimension, axis) == (2, 0) else 0
        return np.roll(field[::-1], turn, 0)

    def beyond(self, field, axis, sign):
        """The field in the neighbouring cell, which at a wall is the cell's mirror image."""
        there = np.roll(field, -sign, axis + 1)
        if not self.grid.periodic[axis]:
            wall = (slice(None),) * (axis + 1) + (-1 if sign > 0 else 0,)
            there[wall] = self.mirrored(field, axis)[wall]
        return there

    def hop(self, leaving, axis, sign):
        """The change when these amounts go to the neighbouring cell."""
        arriving = np.roll(leaving, sign, axis + 1)
        if not self.grid.periodic[axis]:
            wall, opposite = ((slice(None),) * (axis + 1) + (i,) for i in (-1, 0)[::sign])
            arriving[opposite] = 0
            arriving[wall] += self.mirrored(leaving, axis)[wall]
        return arriving - leaving

    def rise(self, axis, sign):
        return self.beyond(self.U, axis, sign) - self.U

    def rate(self, rise, axis, sign, h):
        """L·B((Δ + (1 − α)·δ)/L)/h², with L = δ/ln(1 + δ/D) and B(z) = 1/exprel(z)."""
        D, delta = self.D + 1e-100, self.beyond(self.D, axis, sign) - self.D
        L = D * exprel(np.log1p(delta / D))
        return L / exprel((rise + (1 - self.alpha) * delta) / L) / h**2

    def centred_rise(self, axis, sign):
        """The share min(1, (D_swim/s)²) of s, the median of Δ on three faces in a row."""
        if sign < 0:
            return -np.roll(self.centred_rise(axis, 1), 1, axis + 1)
        rise = self.rise(axis, 1)
        s = np.median([np.roll(rise, 1, axis + 1), rise, self.beyond(rise, axis, 1)], axis=0)
        v = (np.abs(self.v) + np.abs(self.beyond(self.v, axis, 1))) / 2
        run = np.minimum(v / (self.gamma + 1e-100), max(self.grid.length))
        return s * np.minimum(1, v * run / self.grid.dimension / (np.abs(s) + 1e-100)) ** 2

    def own_weight(self, part, axis, sign, h):
        """θ = (R(Δ − w) − R(Δ + w))/(2w), with R(Δ) = D·B(Δ/D) and w = |v|·h + |part|."""
        D, v = ((f + self.beyond(f, axis, sign)) / 2 for f in (self.D + 1e-100, np.abs(self.v)))
        rise, w = self.rise(axis, sign) - part, np.maximum(v * h + np.abs(part), 1e-4 * D)
        return D * (1 / exprel((rise - w) / D) - 1 / exprel((rise + w) / D)) / (2 * w)


def face_rates(cells):
    """For each way, the part of the rise that is centred, and the rate of hopping up the rest."""
    centred = [cells.centred_rise(axis, sign) for axis, sign, _ in cells.ways]
    return centred, [
        cells.rate(cells.rise(*way[:2]) - part, *way)
        for way, part in zip(cells.ways, centred, strict=True)
    ]


def gaussian_step(cells_for, rho, dt, particle, draws):
    """Three Runge-Kutta stages, with two noises whose amplitudes are those of the start.

    `cells_for` gives the terms for a stage's densities.
    """
    cells = cells_for(rho)
    _, rates = face_rates(cells)

    def slope(rho):
        cells = cells_for(rho)
        centred, rates = face_rates(cells)
        change = cells.turn * (np.roll(rho, 1, 0) - 2 * rho + np.roll(rho, -1, 0))
        change += cells.tumble * (rho.mean(axis=0) - rho)
        for (axis, sign, h), rate, part in zip(cells.ways, rates, centred, strict=True):
            theta, carried = cells.own_weight(part, axis, sign, h), 0
            there, v_there = (cells.beyond(each, axis, sign) for each in (rho, cells.v))
            for weight, density, v in (theta, rho, cells.v), (1 - theta, there, v_there):
                carried += weight * density * (sign * cells.e[axis] * v - part / h)
            change += cells.hop(rate * rho, axis, sign) - carried / h
        return change

    def moved(mean, stream):
        row = (rho[0].size // 1024 + 1) * 1024
        xi = [draws.normal(stream, rho[0].shape, m * row) for m in range(len(rho))]
        return np.sqrt(np.maximum(mean, 0) * dt * particle) * xi

    def noise(stream):
        tumbled = moved(cells.tumble * (rho + rho.mean(axis=0)), stream)
        turned = moved(cells.turn * (rho + np.roll(rho, -1, 0)), stream + 1)
        total = tumbled - tumbled.mean(axis=0) + np.roll(turned, 1, 0) - turned
        for way, (axis, sign, _) in enumerate(cells.ways):
            total += cells.hop(moved(rates[way] * rho, stream + 2 + way), axis, sign)
        return total

    A, B, root2, root3 = noise(HEADINGS), noise(HEADINGS + 8), np.sqrt(2), np.sqrt(3)

    def euler(rho, weight):
        return rho + dt * slope(rho) + A + weight * B

    first = euler(rho, (2 * root2 + root3) / 5)
    second = 3 / 4 * rho + euler(first, (3 * root3 - 4 * root2) / 5) / 4
    return rho / 3 + 2 / 3 * euler(second, (root2 - 2 * root3) / 10)


def lattice_step(cells, counts, dt, draws):
    """One multinomial draw over the faces, the two turns and the tumble, as binomials in turn."""
    rates = [
        cells.rate(cells.rise(axis, sign) - cells.v * sign * cells.e[axis] * h, axis, sign, h)
        for axis, sign, h in cells.ways
    ]
    left, rest, taken, row = counts, np.ones(counts.shape), [], -(-counts[0].size // 4) * 4
    for way, rate in enumerate([*rates, cells.turn, cells.turn, cells.tumble]):
        stream, chance = HOPS + way * PER_DRAW, rate * dt / rest
        taken.append(
            np.array([draws.binomial(stream, n, chance[m], m * row) for m, n in enumerate(left)])
        )
        left, rest = left - taken[-1], rest - rate * dt
    *hopped, up, down, tumbled = taken
    after = left + np.roll(up, 1, 0) + np.roll(down, -1, 0)
    for (axis, sign, _), leaving in zip(cells.ways, hopped, strict=True):
        after += leaving + cells.hop(leaving, axis, sign)
    tumblers = tumbled.sum(axis=0)
    for m in range(cells.count):
        landed = draws.binomial(TUMBLES + m * PER_DRAW, tumblers, 1 / (cells.count - m))
        after[m], tumblers = after[m] + landed, tumblers - landed
    return after


class Case(NamedTuple):
    name: str
    shape: list
    boundary: object
    dt: float
    headings: int | None = None
    tumble_rate: float = 9
    rotational_diffusivity: float = 0

    def __str__(self):
        return f"{self.name}-{'x'.join(map(str, self.shape))}"

    @property
    def terms(self):
        turning = {name: getattr(self, name) for name in self._fields[-2:] if getattr(self, name)}
        return TERMS[self.name] | turning

    def config(self, **keys):
        keys["headings"] = self.headings
        return swimmers(self.terms, self.shape, self.boundary, self.dt, **keys)


CHANNEL = {"x": "periodic", "y": "reflecting"}
#: Grids of over 1024 cells take more than one block.
ON_CELLS = [
    Case("free", [37], "reflecting", 2e-3),
    Case("diffusing", [50], "periodic", 1e-3),
    Case("upwind", [41], "periodic", 1e-3, tumble_rate=0),
    Case("slow", [41], "reflecting", 1e-3, tumble_rate=0),
    Case("fick", [1100], "reflecting", 2e-6),
    Case("free", [9, 7], "periodic", 4e-3, 5, 0, 6),
    Case("diffusing", [9, 7], CHANNEL, 2e-3, 4, 9, 6),
    Case("upwind", [10, 7], "reflecting", 2e-3, 6, 9, 6),
    Case("fick", [35, 31], "reflecting", 5e-4, 8, 9, 6),
    Case("ito", [32, 32], CHANNEL, 5e-4, 6, 9, 6),
]


@pytest.mark.parametrize("framework", ["dk", "deterministic"])
@pytest.mark.parametrize("case", ON_CELLS, ids=str)
def test_swimming_densities(case, framework):
    """With few particles in a cell, the noise soon makes some densities negative."""
    N = 30 * int(np.prod(case.shape))
    solver = started(case.config(N=N, initial=ROUGH), framework)
    rho, still = by_heading(solver), solver.densities()[0]
    particle = 1 / (N * solver.grid.cell_volume) if framework == "dk" else 0
    for step in range(STEPS):

        def cells_for(rho, t=step * case.dt):
            total = np.maximum(still + rho.sum(axis=0), 0)
            return Cells(solver.grid, case.terms, len(rho), rho=total, t=t)

        rho = gaussian_step(cells_for, rho, case.dt, particle, Draws(solver.key, step, 1))
    cells = cells_for(rho)
    solver.advance(STEPS * case.dt)
    error = 1e-11
    if not cells.D.any():
        # An uphill rate of 0 may be rounded to ε·Δ/h², and the noise takes the root of that.
        rate = np.spacing(np.abs(cells.rise(0, 1)).max()) / solver.grid.spacing[0] ** 2
        error += SIGMAS * np.sqrt(rate * rho.max() * STEPS * case.dt * particle)
    np.testing.assert_allclose(by_heading(solver), rho, rtol=0, atol=error)
    np.testing.assert_allclose(solver.densities(), [still, rho.sum(axis=0)], rtol=0, atol=error)


@pytest.mark.parametrize("case", ON_CELLS, ids=str)
def test_swimmers_on_the_lattice(case):
    solver = started(case.config(N=10**7, initial=ROUGH), "lattice")
    counts, still = by_heading(solver), solver.densities()[0]
    particle = 1 / (10**7 * solver.grid.cell_volume)
    for step in range(STEPS):
        total = still + particle * counts.sum(axis=0)
        cells = Cells(solver.grid, case.terms, len(counts), rho=total, t=step * case.dt)
        counts = lattice_step(cells, counts, case.dt, Draws(solver.key, step, 1))
    solver.advance(STEPS * case.dt)
    np.testing.assert_array_equal(by_heading(solver), counts)
    np.testing.assert_allclose(solver.densities(), [still, particle * counts.sum(axis=0)])


def random_headings(d, u, v):
    if d == 1:
        return np.where(u < 0.5, 1.0, -1.0)[None]
    z = 2 * v - 1 if d == 3 else 0 * v
    radius = np.sqrt(1 - z**2)
    return np.array([radius * np.cos(2 * np.pi * u), radius * np.sin(2 * np.pi * u), z][:d])


def turned(e, variance, draws):
    """In 2D by a Gaussian angle, and in 3D along a great circle by a Gaussian tangent."""
    if len(e) == 2:
        angle = np.arctan2(e[1], e[0]) + np.sqrt(variance) * draws.normal(HEADINGS, e.shape[1])
        return np.array([np.cos(angle), np.sin(angle)])
    xi = np.array([draws.normal(HEADINGS + axis, e.shape[1]) for axis in range(3)])
    tangent = np.sqrt(variance / (1 + variance / 6)) * (xi - (xi * e).sum(axis=0) * e)
    angle = np.linalg.norm(tangent, axis=0)
    return np.cos(angle) * e + np.sin(angle) * tangent / angle


@pytest.mark.parametrize("boundary", ["periodic", "reflecting"])
@pytest.mark.parametrize(
    ("d", "tumble_rate", "D_r"), [(1, 9, 0), (2, 0, 30), (2, 9, 6), (3, 9, 0), (3, 9, 6)]
)
def test_swimming_particles(d, tumble_rate, D_r, boundary):
    """dx = (v·e − ∇U + ∇D)·dt + √(2D·dt)·ξ, with the trapezoid rule for e and the force."""
    terms = {
        "diffusivity": "0.03 + 0.02*sin(2*pi*x)",
        "convention": "fick",
        "speed": "1 + 2*cos(2*pi*x) + y/2 + 10*t",
        "external_potential": "0.1*cos(2*pi*x)",
        "tumble_rate": tumble_rate,
    } | ({"rotational_diffusivity": D_r} if D_r else {})
    dt, still, n = 0.02, 300, 2700
    solver = started(swimmers(terms, [8] * d, boundary, dt, N=still + n), "particles")
    x, length = solver.positions()[still:].T, np.array(solver.grid.length)[:, None]
    e = random_headings(d, *Draws(solver.key, 0, 1).uniform(NEW_HEADINGS, n))
    force, along_x = "2*pi*(0.1*sin(2*pi*x) + 0.02*cos(2*pi*x))", np.eye(d)[:, :1]

    def into_the_box(x):
        if boundary == "periodic":
            return x % length, np.ones(x.shape)
        return length - np.abs(length - np.abs(x)), np.where((x < 0) | (x > length), -1, 1)

    for step in range(STEPS):
        draws, at = Draws(solver.key, step, 1), dict(zip("xyz", x, strict=False), t=step * dt)
        speed, push = value(terms["speed"], **at), value(force, **at)
        xi = [draws.normal(DIFFUSION + axis, n) for axis in range(d)]
        x = x + speed * e * dt / 2 + np.sqrt(2 * value(terms["diffusivity"], **at) * dt) * xi
        if D_r:
            e = turned(e, 2 * D_r * dt, draws)
        tumbles = draws.uniform(HEADINGS + 3, n)[0] < 1 - np.exp(-tumble_rate * dt)
        e = np.where(tumbles, random_headings(d, *draws.uniform(HEADINGS + 4, n)), e)
        x, signs = into_the_box(x + speed * e * dt / 2 + along_x * push * dt)
        e, change = e * signs, value(force, x=x[0]) - signs[0] * push
        x, signs = into_the_box(x + along_x * change * dt / 2)
        e = e * signs
    solver.advance(STEPS * dt)
    # Turns in 2D, and the amplitude of the noise, are worked out in single precision.
    np.testing.assert_allclose(solver.state()["heading"][:, still:], e, rtol=0, atol=2e-6)
    np.testing.assert_allclose(solver.positions()[still:].T, x, rtol=0, atol=1e-6)
