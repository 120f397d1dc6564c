"""What counting one current adds to a step."""

from collections.abc import Iterator
from typing import Any

from dkrun.config import Config, load_config
from scripts.bench.measure import Row, duration, in_turns, started, stepping, times

MOST = 1.3
_WASHBOARD = {"external_potential": "sin(2*pi*x)", "drift": [1]}
_SWIMMERS = {"diffusivity": 1e-3, "speed": 1, "rotational_diffusivity": 1}
_SOFT_CORES = {"diffusivity": 0.01, "pair_potential": "exp(-(r/0.05)**2)", "drift": [1, 0]}
#: The work, its terms and grid, the framework or the lattice, and how many steps to time at once.
_CASES: list[tuple[str, dict[str, Any], list[int], str, int]] = [
    ("washboard, 1e4 particles", _WASHBOARD, [300], "particles", 200),
    ("ideal gas, 1e4 particles, 1D", {}, [300], "particles", 200),
    ("ideal gas, 1e4 particles, 2D", {}, [100, 100], "particles", 200),
    ("soft cores, 1e4 particles, 2D", _SOFT_CORES, [100, 100], "particles", 32),
    ("1e4 swimmers", _SWIMMERS, [100, 100], "particles", 64),
    ("washboard, dk, 300 cells", _WASHBOARD, [300], "dk", 5000),
    ("ideal gas, dk, 100²", {}, [100, 100], "dk", 200),
    ("ideal gas, deterministic, 100²", {}, [100, 100], "deterministic", 200),
    ("ideal gas, lattice, 100²", {}, [100, 100], "lattice", 50),
    ("swimmers, dk, 100²", _SWIMMERS, [100, 100], "dk", 4),
    ("swimmers, lattice, 100²", _SWIMMERS, [100, 100], "lattice", 4),
]


def _config(terms: dict[str, Any], shape: list[int], framework: str, **currents: Any) -> Config:
    return load_config(
        {
            "model": {"name": "custom", **terms},
            "framework": "dk" if framework == "lattice" else framework,
            "scheme": "lattice" if framework == "lattice" else "auto",
            "N": 1e4 if framework == "particles" else 1e6,
            "grid": {"shape": shape},
            "time": {"end": 1e6, "dt": {"particles": 1e-4}},
            "output": {"currents": currents},
            "seed": 1,
        }
    )


def one_current() -> Iterator[Row]:
    """On cells every current costs the same. For particles the slower of two kinds counts."""
    for work, terms, shape, framework, steps in _CASES:
        kinds = [{"across": {"x": 0.5}}, {"along": [1, 0][: len(shape)]}]
        configs = [_config(terms, shape, framework, J=kind) for kind in kinds]
        solvers = map(started, [_config(terms, shape, framework), *configs])
        plain, *counting = in_turns(*(stepping(solver, steps) for solver in solvers))
        yield Row(
            f"one current, {work}, per step, beside none",
            f"{duration(max(counting))} against {duration(plain)}",
            times(max(counting) / plain),
            f"≤ {MOST}×",
            max(counting) <= MOST * plain,
        )
