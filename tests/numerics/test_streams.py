"""Which streams the processes really draw from, at the limits that a config allows.

The kernels that take a key run as plain Python here, with a record of each draw.
"""

import collections
import itertools
import types

import numpy as np
import pytest
from numba.core.dispatcher import Dispatcher

from dkrun.config.model import MAX_SPECIES
from dkrun.config.reactions import MAX_REACTIONS
from dkrun.errors import InputError
from dkrun.numerics import streams
from dkrun.numerics.binomial import binomials
from dkrun.numerics.compiled import Entries
from dkrun.numerics.random import gaussians
from dkrun.solvers.choice import make_solver
from tests.solvers.draws import philox_pair
from tests.systems import configure, mixture, started

#: Each process's first stream. These numbers are part of every stored run.
RELEASED = {
    "DIFFUSION": 0,
    "HOPS": 128,
    "OPENINGS": 1024,
    "ABSORPTION": 1152,
    "ENTRIES": 1155,
    "REACTIONS": 1156,
    "LEAPS": 9348,
    "HEADINGS": 25732,
    "TUMBLES": 25764,
    "NEW_HEADINGS": 58532,
    "FLIGHTS": 58534,
    "BIRTHS": 58538,
    "PROBES": 58539,
}
MOST_HEADINGS = 256


def test_released_streams_keep_their_numbers():
    assert {name: getattr(streams, name) for name in RELEASED} == RELEASED
    assert (streams.PER_DRAW, streams.PER_SPECIES) == (128, 2**20)


def test_the_streams_of_all_species_fit_side_by_side_in_a_word_of_the_counter():
    assert max(each.stop for each in streams.TABLE.values()) <= streams.PER_SPECIES
    assert MAX_SPECIES * streams.PER_SPECIES <= 2**32


def test_released_keys_and_numpy_generators_keep_their_seeds():
    assert streams.realization_key(1, "dk", 2) == 5591124221037088454
    assert streams.generator(5, 6, 7).bit_generator.seed_seq.entropy == [5, 6, 7]
    assert streams.placement(5).bit_generator.seed_seq.entropy == 5


def interpreted(kernel, stand_ins):
    """A copy of a kernel as Python, and of all that it calls but for the stand-ins."""
    function = kernel.py_func
    scope = function.__globals__ | stand_ins
    for name in function.__code__.co_names:
        if isinstance(scope.get(name), Dispatcher):
            scope[name] = interpreted(scope[name], stand_ins)
    return types.FunctionType(function.__code__, scope)


def copy(target, to, source, start, count):
    target[to : to + count] = source[start : start + count]


#: For the functions that are made of machine instructions, which Python cannot run.
IN_NUMPY = {
    "copy": copy,
    "exp": np.exp,
    "log": np.log,
    "sin_turns": lambda turns: np.sin(2 * np.pi * turns),
    "on_circle": lambda turns: (np.cos(2 * np.pi * turns), np.sin(2 * np.pi * turns)),
    "bernoulli": lambda z: z / np.expm1(z) if z else 1.0,
    "largest": lambda values: np.abs(values).max(),
}


class Recorder:
    """What each process of a solver has drawn, in its start and in its first step."""

    def __init__(self, config, framework, monkeypatch):
        #: For each process, its streams.
        self.streams = collections.defaultdict(set)
        #: How often each of a stream's counters gave Gaussians or binomials, four at a time.
        self.counters = collections.Counter()
        self._generator, self._compiled = streams.generator, Entries.of
        monkeypatch.setattr(streams, "generator", self.generator)
        monkeypatch.setattr(Entries, "of", lambda *arguments: self.entry(*arguments))
        solver = make_solver(config, framework)
        for process, method in itertools.product(solver.processes, ("load", "step")):
            setattr(process, method, self.watched(process, getattr(process, method)))
        started(config, framework, solver=solver).advance(config.time.step_for(framework))

    def watched(self, process, method):
        def call(*arguments):
            self.process = process
            method(*arguments)

        return call

    def entry(self, entries, kernel, *arguments):
        code = kernel.py_func.__code__
        if "key" not in code.co_varnames[: code.co_argcount]:
            return self._compiled(entries, kernel, *arguments)
        draws = {name: getattr(self, name) for name in ("gaussians", "binomials", "philox")}
        return interpreted(kernel, IN_NUMPY | draws)

    def _note(self, stream, first=0, count=0):
        self.streams[self.process].add(stream)
        self.counters.update((stream, i) for i in range(first // 4, -(-(first + count) // 4)))

    def gaussians(self, out, key, step, stream, first, count):
        self._note(stream, first, count)
        gaussians(out, key, step, stream, first, count)

    def binomials(self, n, p, out, room, key, step, stream, first):
        """A draw that is in doubt goes on with the next stream."""
        self._note(stream, first, out.size)
        self._note(stream + 1)
        binomials(n, p, out, room, key, step, stream, first)

    def philox(self, key, step, stream, index):
        self._note(stream)
        return philox_pair(key, step, int(stream), index)

    def generator(self, key, step, stream):
        self._note(stream)
        return self._generator(key, step, stream)


def crowded(shape, terms, boundary="periodic", **keys):
    """The most species, all with these terms, and the most reactions among them."""
    names = [f"s{number}" for number in range(MAX_SPECIES)]
    pairs = list(itertools.permutations(names, 2))
    reactions = {f"{a} -> {b}": 1 for a, b in pairs[::2][: MAX_REACTIONS - 2]}
    reactions |= {"0 -> s0": 2, "s0 + s1 -> s2": 100}
    model = mixture(
        {"diffusivity": 0.1, "reactions": reactions} | terms, **{name: {} for name in names}
    )
    return configure(model, shape, boundary=boundary, dt=0.02, **keys)


def claimed_by(stream):
    """A stream's species, the name of its run in the table, and its place within that run."""
    species, number = divmod(stream, streams.PER_SPECIES)
    (run,) = (run for run in streams.TABLE.values() if number in run)
    (name,) = (name for name, start in RELEASED.items() if start == run.start)
    return species, name, number - run.start


def first(count):
    return set(range(count))


def for_binomials(count):
    return {128 * draw + part for draw in range(count) for part in (0, 1)}


FLIERS = {"levy": {"index": 1.5, "coefficient": 0.1}}
SWIMMERS = FLIERS | {"speed": 1, "tumble_rate": 3, "rotational_diffusivity": 1e-3}
OPEN = {"reservoir": 1}
#: For each kind of process, the streams that it uses within each of its runs.
CASES = {
    "swimming densities": (
        ([3, 2], SWIMMERS, "periodic", "finite_volume", 10**6),
        {
            "CellReactions": {"LEAPS": first(2 * MAX_REACTIONS)},
            "GaussianSwimming": {"HEADINGS": first(14) - {6, 7}, "NEW_HEADINGS": {0}},
            "NewHeadings": {"NEW_HEADINGS": {1}},
            "GaussianFlights": {"FLIGHTS": first(1)},
        },
    ),
    "densities between reservoirs": (
        ([3, 2, 2], {}, OPEN, "finite_volume", 10**6),
        {
            "CellReactions": {"LEAPS": first(2 * MAX_REACTIONS)},
            "GaussianMotion": {"DIFFUSION": first(3), "OPENINGS": first(1)},
        },
    ),
    "swimmers on the lattice": (
        ([3, 2], SWIMMERS, "periodic", "lattice", 20_000),
        {
            "CellReactions": {"LEAPS": for_binomials(2 * MAX_REACTIONS), "REACTIONS": ...},
            "LatticeSwimming": {
                "HOPS": for_binomials(7),
                "TUMBLES": for_binomials(MOST_HEADINGS),
                "NEW_HEADINGS": {0},
            },
            "NewHeadings": {"NEW_HEADINGS": {1}},
            "LatticeFlights": {"FLIGHTS": first(1)},
        },
    ),
    "the lattice between reservoirs": (
        ([3, 2, 2], {}, OPEN, "lattice", 20_000),
        {
            "CellReactions": {"LEAPS": for_binomials(2 * MAX_REACTIONS), "REACTIONS": ...},
            "LatticeMotion": {"HOPS": for_binomials(6), "OPENINGS": for_binomials(1)},
        },
    ),
    "swimming particles": (
        ([2, 2, 2], SWIMMERS | {"tumble_rate": 30}, "periodic", "particles", 600),
        {
            "ParticleSwimming": {"HEADINGS": first(5), "NEW_HEADINGS": first(2)},
            "ParticleFlights": {"FLIGHTS": first(4)},
            "ParticleMotion": {"DIFFUSION": first(3)},
            "ParticleReactions": {"REACTIONS": first(3), "BIRTHS": first(1)},
        },
    ),
    "particles between reservoirs": (
        ([2, 2, 2], {}, OPEN, "particles", 600),
        {
            "ParticleMotion": {"DIFFUSION": first(3), "ABSORPTION": first(3)},
            "ParticleReactions": {"REACTIONS": first(3), "BIRTHS": first(1)},
            "Reservoirs": {"ENTRIES": first(1)},
        },
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_each_process_draws_from_its_released_streams_and_no_other_does(case, monkeypatch):
    """An entry `...` stands for as many streams as the busiest cell has events."""
    (shape, terms, boundary, method, N), expected = CASES[case]
    framework, scheme = ("particles", "auto") if method == "particles" else ("dk", method)
    config = crowded(shape, terms, boundary, N=N, scheme=scheme)
    config = config.updated({"grid.headings": MOST_HEADINGS if len(shape) == 2 else None})
    drawn, species = Recorder(config, framework, monkeypatch), collections.defaultdict(list)
    for process, own in drawn.streams.items():
        kind, found = type(process).__name__, collections.defaultdict(set)
        for owner, name, place in map(claimed_by, own):
            assert owner == process.index
            found[name].add(place)
        assert found == {
            name: first(len(found[name]) or 1) if places is ... else places
            for name, places in expected[kind].items()
        }
        species[kind].append(process.index)
    assert species == {
        kind: [0] if kind.endswith("Reactions") else list(range(MAX_SPECIES)) for kind in expected
    }
    assert sum(map(len, drawn.streams.values())) == len(set().union(*drawn.streams.values()))
    assert set(drawn.counters.values()) == {1}


def test_no_config_has_more_headings_than_were_tried():
    with pytest.raises(InputError, match=rf"(?s)headings.*{MOST_HEADINGS}"):
        crowded([3, 2], SWIMMERS).updated({"grid.headings": MOST_HEADINGS + 1})
