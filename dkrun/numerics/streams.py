"""Who draws which random numbers.

A realization has one key. Within it each random process has its own run of Philox streams, which
`_claim` hands out in turn, so no two can overlap. Add to the end of the table: the numbers that
come before are part of every stored run.
"""

import hashlib
import json
import numbers

import numpy as np

#: The streams set aside for a binomial draw, which uses the first two.
PER_DRAW = 128
#: Each process's streams, by name.
TABLE: dict[str, range] = {}


def _claim(name: str, count: int) -> int:
    first = sum(map(len, TABLE.values()))
    TABLE[name] = range(first, first + count)
    return first


DIFFUSION = _claim("diffusion: a stream for each axis", PER_DRAW)
HOPS = _claim("lattice: how many take each way out of a cell", 7 * PER_DRAW)
OPENINGS = _claim("open walls: what crosses a face", PER_DRAW)
ABSORPTION = _claim("open walls: whether a particle touched one within a step, for each axis", 3)
ENTRIES = _claim("reservoirs: which particles enter, and where", 1)
REACTIONS = _claim("reactions: each lone event of a cell, or the parts of a particles' event", 8192)
LEAPS = _claim("reactions: how often each happens in each half of a step", 2 * 64 * PER_DRAW)
HEADINGS = _claim("swimmers: how headings turn, and all the noise of an active field", 32)
TUMBLES = _claim("lattice: the headings that tumblers take", 256 * PER_DRAW)
NEW_HEADINGS = _claim("swimmers: the headings at the start, and those of the newborn", 2)
FLIGHTS = _claim("Lévy flights: a stream for their length, and one for each axis", 4)
BIRTHS = _claim("sources of particles: when and where each one is born", 1)
PROBES = _claim("dt: auto for particles: the trial jumps that measure how terms change", 1)

#: Each species has the whole table to itself, this many streams on from the last one's.
PER_SPECIES = 1 << 20


def realization_key(seed: int, framework: str, realization: int, *origin: str) -> int:
    """A realization's key. `origin`, an initial file's digest, sets it apart from that run's."""
    return derive_seed(seed, framework, realization, *origin)


def second_key(key: int) -> int:
    """A key that is independent of a realization's, for a process that acts twice in a step."""
    return key ^ 0x5DEECE66D2545F49


def placement(key: int) -> np.random.Generator:
    """What puts a realization's particles in place at its start."""
    return np.random.default_rng(key)


def generator(key: int, step: int, stream: int) -> np.random.Generator:
    """One step's generator for a process that draws with NumPy, outside the kernels."""
    return np.random.default_rng([key, step, stream])


def perturbation(seed: int, *origin: str) -> np.random.Generator:
    """What perturbs the initial density, alike for every framework and realization."""
    return np.random.default_rng(derive_seed(seed, "perturbation", *origin))


def derive_seed(seed: int, *labels: object) -> int:
    """A 63-bit seed that depends only on `seed` and the labels; 8 and 8.0 are the same label."""
    text = json.dumps(_canonical((seed, *labels)))
    return int.from_bytes(hashlib.sha256(text.encode()).digest()[:8], "big") >> 1


def _canonical(label: object) -> object:
    if isinstance(label, numbers.Integral):
        return int(label)
    if isinstance(label, numbers.Real):
        return int(float(label)) if float(label).is_integer() else float(label)
    if isinstance(label, list | tuple):
        return [_canonical(each) for each in label]
    return label
