"""The reactions' kernels against their formulas in plain NumPy, with the same random numbers.

Fields have the axes (species, cell). They have no diffusivity, so that only the reactions act.
"""

import collections
import dataclasses
import functools
import itertools

import numpy as np
import pytest

from dkrun.numerics.streams import (
    BIRTHS,
    DIFFUSION,
    LEAPS,
    NEW_HEADINGS,
    PER_DRAW,
    REACTIONS,
    second_key,
)
from tests.solvers.draws import Draws
from tests.solvers.test_swimming_kernels import (
    ROUGH,
    Cells,
    by_heading,
    gaussian_step,
    lattice_step,
    random_headings,
    swimmers,
    value,
)
from tests.systems import configure, mixture, started

STEPS, DT = 3, 0.02
#: Sources, and one to three reactants that stay or are used up, at constant and varying rates.
#: Those of position are linear, so that their means over a cell are their values at its centre.
#: No count expects exactly ten events in a step, where rounding would decide on a leap.
RATES = {
    "0 -> A": "1 + x",
    "A -> A + A": "2.03",
    "A + B -> B + B": "3*exp(-rho_C) + 10*t",
    "B + B -> C": "4",
    "A + A + B -> A + C + C": "9*x",
    "C -> 0": "1 + rho/2",
    "0 -> B + C": "0.5*rho_A",
    "A + C -> B + B + B": "2",
    "C + C + C -> A": "5",
}


class Network:
    """Reactions that are written without numbers, as `A + A -> B`."""

    def __init__(self, rates, names="ABC"):
        self.rates, self.names = list(rates.values()), list(names)
        self.reactants, self.products = (
            [
                [self.names.index(name) for name in side.split() if name in self.names]
                for side in row
            ]
            for row in zip(*(text.split("->") for text in rates), strict=True)
        )
        #: With the axes (species, reaction).
        self.change = np.array(
            [
                [made.count(s) - used.count(s) for used, made in self.sides()]
                for s in range(len(names))
            ]
        )

    def sides(self):
        return zip(self.reactants, self.products, strict=True)

    def constants(self, x, t, densities):
        """The rate constants, with the axes (reaction, place)."""
        sensed = {f"rho_{name}": rho for name, rho in zip(self.names, densities, strict=True)}
        sensed = {k: np.maximum(v, 0) for k, v in (sensed | {"rho": sum(densities)}).items()}
        return np.array([value(rate, x=x, t=t, **sensed) for rate in self.rates])

    def mass_action(self, constants, rho, particle):
        """k·Πρ in falling factorials: each reactant leaves one particle fewer for the next."""
        rates = constants.copy()
        for r, reactants in enumerate(self.reactants):
            for s, times in collections.Counter(reactants).items():
                for taken in range(times):
                    rates[r] *= np.maximum(rho[s] - taken * particle, 0)
        return rates

    def turnover(self, events):
        """How much of each species these events use up, and how much they make."""
        return np.array([np.maximum(sign * self.change, 0) @ events for sign in (-1, 1)])


def reacting(shape, N, rates=RATES, D=0, **keys):
    model = mixture({"diffusivity": D, "reactions": rates}, A={}, B={}, C={})
    length = [1, 0.8, 1.3][: len(shape)]
    return configure(model, shape, length=length, dt=DT, N=N, initial=ROUGH, **keys)


def centres(grid):
    return np.broadcast_to(grid.coordinates()["x"], grid.shape).ravel()


def in_two_halves(react, net, grid, amounts, unit, step, key):
    """A step of `react` at rates that change. Returns the amounts, and the sums of the rest."""
    first = net.constants(centres(grid), (step + 0.25) * DT, amounts * unit)
    amounts, *counted = react(first, amounts, DT / 2, draws=Draws(key, step))
    second = np.maximum(
        2 * net.constants(centres(grid), (step + 0.5) * DT, amounts * unit) - first, 0
    )
    amounts, *more = react(second, amounts, DT / 2, draws=Draws(second_key(key), step))
    return amounts, *np.add(counted, more)


def react_densities(net, constants, rho, dt, particle, draws):
    """The weak trapezoidal rule. Returns the densities, and each reaction's expected extent."""

    def leap(rho, mean, half):
        xi = [draws.normal(LEAPS + 2 * r + half, rho.shape[1]) for r in range(len(mean))]
        return rho + net.change @ (mean + np.sqrt(mean * particle) * xi)

    first = dt / 2 * net.mass_action(constants, rho, particle)
    rho = leap(rho, first, 0)
    second = np.maximum(dt * net.mass_action(constants, rho, particle) - first, 0)
    return leap(rho, second, 1), first + second


def react_counts(net, constants, counts, dt, particle, draws):
    """Returns the counts, and with the axes (reaction, cell) the events in leaps and one by one."""
    counts, size = counts.copy(), counts.shape[1]
    leapt, single = np.zeros((2, *constants.shape))

    def propensities():
        return net.mass_action(constants, counts * particle, particle) / particle

    def leap(means, half):
        for r, change in enumerate(net.change.T):
            events = draws.poisson(LEAPS + (2 * r + half) * PER_DRAW, means[r])
            for s in np.flatnonzero(change < 0):
                events = np.minimum(events, counts[s] // -change[s])
            counts[:] += np.outer(change, events)
            leapt[r] += events

    def gillespie(rare):
        time = np.zeros(size)
        for event in itertools.count():
            sums = np.cumsum(rare * propensities(), axis=0)
            u, v = draws.uniform(REACTIONS + event, size)
            time += -np.log(1 - u) / (sums[-1] + 1e-200)
            if not (cells := np.flatnonzero(time < dt)).size:
                return
            chosen = np.argmax(sums >= v * sums[-1], axis=0)[cells]
            counts[:, cells] += net.change[:, chosen]
            single[chosen, cells] += 1

    at_start = propensities()
    frequent = (at_start * dt > 10) & ~((net.change.T < 0) @ (counts <= 10))
    leap(frequent * at_start * dt / 2, 0)
    before = propensities()
    gillespie(~frequent)
    leap(frequent * np.maximum(before + propensities() - at_start, 0) * dt / 2, 1)
    return counts, leapt, single


@pytest.mark.parametrize("framework", ["dk", "deterministic"])
@pytest.mark.parametrize("shape", [[37], [35, 31], [5, 4, 3]])
def test_reacting_densities(shape, framework):
    """With few particles in a cell, the noise soon makes some densities negative."""
    N, net = 20 * int(np.prod(shape)), Network(RATES)
    solver = started(reacting(shape, N, scheme="finite_volume"), framework)
    rho, grid = solver.densities().reshape(3, -1), solver.grid
    particle = 1 / (N * grid.cell_volume) if framework == "dk" else 0
    for step in range(STEPS):
        react = functools.partial(react_densities, net, particle=particle)
        rho, _ = in_two_halves(react, net, grid, rho, 1, step, solver.key)
    solver.advance(STEPS * DT)
    np.testing.assert_allclose(solver.densities().reshape(3, -1), rho, rtol=0, atol=1e-10)


@pytest.mark.parametrize(
    ("shape", "per_cell", "rates", "leaps"),
    [
        ([35, 31], 12, RATES, False),
        ([35, 31], 1400, RATES, True),
        ([37], 10**6, RATES, True),
        ([5, 4, 3], 600, RATES, True),
        # So long a step that the leaps would use more particles than there are.
        ([37], 60, {"A + A -> B": "300", "A -> C": "70", "B + C -> A": "4"}, True),
    ],
)
def test_reactions_on_the_lattice(shape, per_cell, rates, leaps):
    N, net = per_cell * int(np.prod(shape)), Network(rates)
    solver = started(reacting(shape, N, rates), "lattice")
    counts, particle = solver.state()["counts"].reshape(3, -1), 1 / (N * solver.grid.cell_volume)
    for step in range(STEPS):
        react = functools.partial(react_counts, net, particle=particle)
        if rates is RATES:
            found = in_two_halves(react, net, solver.grid, counts, particle, step, solver.key)
        else:
            constants = net.constants(centres(solver.grid), 0, counts * particle)
            found = react(constants, counts, DT, draws=Draws(solver.key, step))
        counts, leapt, single = found
        assert single.any()
        assert step or leapt.any() == leaps
    solver.advance(STEPS * DT)
    np.testing.assert_array_equal(solver.state()["counts"].reshape(3, -1), counts)


SWIMMER = {"diffusivity": "0.01", "speed": "1", "tumble_rate": 3, "rotational_diffusivity": 2}
CONVERSIONS = {"still -> swimmer + swimmer": "6", "swimmer + swimmer -> still": "1 + x"}


def converting(framework, N):
    config = swimmers(
        SWIMMER, [6, 5], "reflecting", DT, headings=4, reactions=CONVERSIONS, N=N, initial=ROUGH
    )
    return started(config, framework), Network(CONVERSIONS, ["still", "swimmer"])


@pytest.mark.parametrize("framework", ["dk", "deterministic"])
def test_the_headings_of_densities_follow_the_reactions(framework):
    """Each heading loses its share and gains an equal part, with the noise of both."""
    solver, net = converting(framework, 3000)
    grid, rho, still = solver.grid, by_heading(solver), solver.densities()[0].ravel()
    particle = 1 / (3000 * grid.cell_volume) if framework == "dk" else 0
    for step in range(STEPS):
        draws, rho = Draws(solver.key, step, 1), rho.reshape(4, *grid.shape)
        rho = gaussian_step(lambda _: Cells(grid, SWIMMER, 4), rho, DT, particle, draws).reshape(
            4, -1
        )
        before = np.array([still, rho.sum(axis=0)])
        constants = net.constants(centres(grid), step * DT, before)
        (still, total), extent = react_densities(
            net, constants, before, DT, particle, Draws(solver.key, step)
        )
        lost, gained = net.turnover(extent)[:, 1]
        xi = draws.generator(NEW_HEADINGS + 1).standard_normal(rho.shape)
        variance = particle * (lost / before[1] * np.maximum(rho, 0) + gained / 4)
        rho = rho * (1 - lost / before[1]) + np.sqrt(variance) * xi
        rho = (rho + (total - rho.sum(axis=0)) / 4).reshape(4, *grid.shape)
    solver.advance(STEPS * DT)
    np.testing.assert_allclose(by_heading(solver), rho, rtol=0, atol=1e-9)


def test_the_headings_on_the_lattice_follow_the_reactions():
    """Those used up are drawn from the cell without replacement, and new ones take any heading."""
    solver, net = converting("lattice", 15_000)
    grid, counts = solver.grid, by_heading(solver)
    still, particle = solver.state()["counts"][: grid.size], 1 / (15_000 * grid.cell_volume)
    for step in range(STEPS):
        draws = Draws(solver.key, step, 1)
        counts = lattice_step(Cells(grid, SWIMMER, 4), counts, DT, draws).reshape(4, -1).astype(int)
        before = np.array([still, counts.sum(axis=0)])
        constants = net.constants(centres(grid), step * DT, before * particle)
        (still, total), leapt, single = react_counts(
            net, constants, before, DT, particle, Draws(solver.key, step)
        )
        lost = np.minimum(net.turnover(leapt + single)[0, 1], before[1]).astype(int)
        generator = draws.generator(NEW_HEADINGS + 1)
        for m in range(4):
            taken = generator.hypergeometric(counts[m], counts[m + 1 :].sum(axis=0), lost)
            counts[m], lost = counts[m] - taken, lost - taken
        counts += generator.multinomial(total.astype(int) - counts.sum(axis=0), [1 / 4] * 4).T
        counts = counts.reshape(4, *grid.shape)
    solver.advance(STEPS * DT)
    np.testing.assert_array_equal(by_heading(solver), counts)


ONE = np.eye(3)
#: The places of a source that varies within a cell are drawn by rejection, and tested elsewhere.
EVEN_SOURCES = RATES | {"0 -> A": "1.5"}


@dataclasses.dataclass(eq=False)
class Particle:
    x: np.ndarray
    cell: int
    #: Each reaction's rate constant where the particle, or its parent, began the step.
    constants: np.ndarray
    #: The share of the step that it, or its forebears, spent as each species.
    lived: np.ndarray
    is_newborn: bool = False
    gone: bool = False


class Thinning:
    """The particles' reactions at fixed rates, event by event.

    Those that are used up stay in all lists until the end, and an event that picks one of
    them is rejected.
    """

    def __init__(self, net, grid, particle, everyone, on_cells):
        self.net, self.grid, self.particle = net, grid, particle
        self.everyone, self.on_cells = everyone, on_cells
        #: For each species and cell, those from before the step, and the newborn, newest first.
        self.old, self.new = ([[[] for _ in range(grid.size)] for _ in everyone] for _ in range(2))
        for s, particles in enumerate(everyone):
            for each in particles:
                self.old[s][each.cell].append(each)
        self.widest = [max(map(len, cells)) for cells in self.old]
        self.top = [self.top_constant(r) for r in range(len(net.rates))]
        self.happened = collections.Counter()

    def top_constant(self, r):
        """The largest at the first reactant and its forebears, and with sources in any cell."""
        lineage = set(self.net.reactants[r][:1])
        for _, (used, made) in itertools.product(self.everyone, list(self.net.sides())):
            if any(made.count(s) > used.count(s) for s in lineage):
                lineage.update(used)
        at_particles = max((p.constants[r] for s in lineage for p in self.everyone[s]), default=0)
        return max(at_particles, self.on_cells[r].max() if [] in self.net.reactants else 0)

    def proposal_rate(self, r):
        if not self.net.reactants[r]:
            return 0
        first, *partners = self.net.reactants[r]
        rate = self.top[r] * len(self.everyone[first])
        for s in partners:
            rate *= self.widest[s] * self.particle
        return rate

    def add(self, s, particle):
        self.everyone[s].append(particle)
        self.new[s][particle.cell].insert(0, particle)
        self.widest[s] = max(self.widest[s], len(self.neighbours(s, particle.cell)))

    def neighbours(self, s, cell):
        return self.old[s][cell] + self.new[s][cell]

    def births(self, dt, begin, end, draws):
        """Each birth's moment, reaction, cell and place, for sources that are uniform in a cell."""
        sources = np.flatnonzero([not used for used in self.net.reactants])
        if not sources.size:
            return []
        generator, sums = draws.generator(BIRTHS), np.cumsum(self.on_cells[sources])
        count = generator.poisson(sums[-1] * dt * (end - begin) / self.particle)
        moments = np.sort(generator.uniform(begin, end, count))
        which, cells = np.divmod(
            np.searchsorted(sums, generator.random(count) * sums[-1]), self.grid.size
        )
        corners = np.array(np.unravel_index(cells, self.grid.shape))
        x = (corners + generator.random(corners.shape)).T * self.grid.spacing
        return list(zip(moments, sources[which], cells, x, strict=True))

    def emit(self, moment, r, cell, x):
        for s in self.net.products[r]:
            self.add(s, Particle(x, cell, self.on_cells[:, cell], (1 - moment) * ONE[s], True))
        self.happened[r] += 1

    def propose(self, r, u, accept, places, left):
        (first, *partners), made = self.net.reactants[r], list(self.net.products[r])
        picked = [self.everyone[first][int(u * len(self.everyone[first]))]]
        for s, v in zip(partners, places, strict=False):
            place = int(v * self.widest[s])
            picked += self.neighbours(s, picked[0].cell)[place : place + 1]
        if len({each for each in picked if not each.gone}) <= len(partners):
            return
        if accept * self.top[r] > picked[0].constants[r]:
            return
        for s, each in zip(self.net.reactants[r], picked, strict=True):
            if s in made:
                made.remove(s)
            else:
                each.gone = True
        reactants = list(zip(self.net.reactants[r], picked, strict=True))
        parents = [pair for pair in reactants if pair[1].gone] or reactants[:1]
        for s, (kind, parent) in zip(made, itertools.cycle(parents)):
            lived = parent.lived + left * (ONE[s] - ONE[kind])
            self.add(s, dataclasses.replace(parent, lived=lived, is_newborn=True, gone=False))
        self.happened[r] += 1

    def run(self, dt, now, end, draws):
        births = self.births(dt, now, end, draws)
        numbers = np.concatenate([draws.uniform(REACTIONS + part, 20_000) for part in range(3)])
        for wait, which, u, accept, *places in numbers.T:
            sums = np.cumsum([self.proposal_rate(r) for r in range(len(self.top))])
            now -= np.log(wait) / (sums[-1] * dt)
            if births and births[0][0] <= now:
                now = births[0][0]
                self.emit(*births.pop(0))
            elif now >= end:
                return
            else:
                self.propose(np.searchsorted(sums, which * sums[-1]), u, accept, places, 1 - now)
        pytest.fail("the step needs more random numbers")


def survivors(particles):
    """From the end on, the last of the old fills the gap of each old one. The newborn follow."""
    old = [each for each in particles if not each.is_newborn]
    for i in reversed(range(len(old))):
        if old[i].gone:
            old[i] = old[-1]
            old.pop()
    return old + [each for each in particles if each.is_newborn and not each.gone]


def extrapolated(net, first, now):
    changing = ["t" in rate or "rho" in rate for rate in net.rates]
    return now if first is None else np.where(changing, np.maximum(2 * now - first, 0).T, now.T).T


def cells_of(grid, x):
    return np.ravel_multi_index((x / grid.spacing).astype(int).T, grid.shape)


@pytest.mark.parametrize(
    ("shape", "N", "rates"),
    [
        ([7], 1500, EVEN_SOURCES),
        ([5, 4], 1500, EVEN_SOURCES),
        ([3, 4, 2], 1500, EVEN_SOURCES),
        ([35, 31], 2500, {text: rate for text, rate in RATES.items() if text[0] != "0"}),
        ([7], 1500, {"A -> B": "9*x", "B -> A + C": "5 + rho_C"}),
        # The particles outgrow their arrays in the middle of a step.
        ([5, 4], 300, {"0 -> A": "30", "A + B -> B + B + C": "20*x + t", "C -> A": "20"}),
    ],
)
def test_reacting_particles(shape, N, rates):
    """Two halves of reactions, and then a move with the mean D of each particle's lineage."""
    D, net, happened = np.array([0.05, 0.2, 0.01]), Network(rates), collections.Counter()
    changes = {
        f"model.species.{name}.diffusivity": each for name, each in zip("ABC", D, strict=True)
    }
    solver = started(reacting(shape, N, rates).updated(changes), "particles")
    grid, particle = solver.grid, 1 / (N * solver.grid.cell_volume)
    positions = np.split(solver.positions(), np.cumsum(solver.state()["numbers"])[:-1])
    for step in range(STEPS):
        everyone = [
            [
                Particle(x, cell, None, ONE[s])
                for x, cell in zip(xs, cells_of(grid, xs), strict=True)
            ]
            for s, xs in enumerate(positions)
        ]
        on_cells = None
        for begin, key in (0, solver.key), (0.5, second_key(solver.key)):
            counts = [np.bincount([p.cell for p in each], minlength=grid.size) for each in everyone]
            rho, time = particle * np.array(counts), (step + max(begin, 0.25)) * DT
            on_cells = extrapolated(net, on_cells, net.constants(centres(grid), time, rho))
            for each in everyone:
                x, cells = np.array([p.x[0] for p in each]), [p.cell for p in each]
                for p, now in zip(each, net.constants(x, time, rho[:, cells]).T, strict=True):
                    p.constants = extrapolated(net, p.constants, now)
            twin = Thinning(net, grid, particle, everyone, on_cells)
            twin.run(DT, begin, begin + 0.5, Draws(key, step))
            everyone, happened = list(map(survivors, everyone)), happened + twin.happened
        for s, each in enumerate(everyone):
            draws, spread = Draws(solver.key, step, s), np.array([p.lived @ D for p in each])
            xi = np.array([draws.normal(DIFFUSION + axis, len(each)) for axis in range(len(shape))])
            positions[s] = ([p.x for p in each] + (np.sqrt(2 * spread * DT) * xi).T) % grid.length
    solver.advance(STEPS * DT)
    assert len(happened) == len(rates)
    assert solver.state()["numbers"].tolist() == list(map(len, positions))
    np.testing.assert_allclose(solver.positions(), np.concatenate(positions), rtol=0, atol=1e-9)


@pytest.mark.parametrize("d", [1, 2, 3])
def test_newborn_particles_draw_a_heading_and_the_others_keep_theirs(d):
    terms, births = {"speed": "1"}, {"swimmer -> 2 swimmer": 20}
    solver = started(swimmers(terms, [4] * d, "periodic", DT, reactions=births), "particles")
    still, e = 100, random_headings(d, *Draws(solver.key, 0, 1).uniform(NEW_HEADINGS, 900))
    for step in range(STEPS):
        solver.advance((step + 1) * DT)
        found = solver.state()["heading"][:, still:]
        u, v = Draws(solver.key, step, 1).uniform(NEW_HEADINGS + 1, found.shape[1])
        e = np.concatenate([e, random_headings(d, u, v)[:, e.shape[1] :]], axis=1)
    assert e.shape[1] > 2000
    np.testing.assert_allclose(found, e, rtol=0, atol=1e-9)
