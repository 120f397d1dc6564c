"""How the cost of a step follows size, threads and the way that a model is written."""

import tracemalloc
from collections.abc import Iterator

from dkrun.config import Config
from scripts.bench import peers
from scripts.bench.measure import Row, duration, example, in_turns, started, stepping, times

WRITTEN_OUT = {
    "I": {"diffusivity": "0.1 + x"},
    "II": {"diffusivity": "rho"},
    "III": {"diffusivity": "rho_G^8", "kernel": "r < 0.1"},
    "IV": {"diffusivity": "0.0007", "pair_potential": "exp(-(r/0.1)^3)"},
}


def _field(side: int) -> Config:
    return example("IV", "dk", grid__shape=[side, side], N=2 * side**2)


def _bytes(config: Config) -> int:
    tracemalloc.start()
    solver = started(config)
    solver.advance(config.time.end, 2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def size() -> Iterator[Row]:
    counts = 20_000, 2_000_000
    configs = [example("IV", "particles", N=count) for count in counts]
    few, many = in_turns(
        stepping(started(configs[0]), 160), stepping(started(configs[1]), 2), rounds=7
    )
    few, many = few / counts[0], many / counts[1]
    measured = f"{duration(few)}, then {duration(many)}"
    yield Row(
        "IV, cost per particle and step, N = 2e4 to 2e6",
        measured,
        times(many / few),
        "< 2×",
        many < 2 * few,
    )

    ratios = []
    for side in 128, 256, 512, 1024:
        steps = max(2**20 // side**2, 4)
        timers = stepping(started(_field(side)), steps), peers.bare_transforms((side, side), steps)
        ours, floor = in_turns(*timers, rounds=7)
        ratios.append(ours / floor)
    measured = ", ".join(map(times, ratios))
    growth = max(ratios) / ratios[0]
    yield Row(
        "IV, dk, step over its FFTs at 128², 256², 512², 1024²",
        measured,
        times(growth),
        "does not grow",
        growth < 1.25,
    )

    for name, small, large, sizes in (
        ("particle, N = 2e5 to 2e6", example("IV", "particles", N=200_000), configs[1], (2e5, 2e6)),
        ("cell, 256² to 1024²", _field(256), _field(1024), (256**2, 1024**2)),
    ):
        first, second = _bytes(small) / sizes[0], _bytes(large) / sizes[1]
        measured = f"{first:.0f} B, then {second:.0f} B"
        yield Row(
            f"IV, memory per {name}",
            measured,
            times(second / first),
            "does not grow",
            second < 1.1 * first,
        )


def custom_models() -> Iterator[Row]:
    ratios = {}
    for model, terms in WRITTEN_OUT.items():
        for framework in "dk", "particles":
            named = example(model, framework, initial={"kind": "uniform"})
            custom = named.updated(
                {"model": {"name": "custom", **terms}, "grid.boundary": named.grid.boundary}
            )
            steps = 2000 if model in ("I", "II") else 32
            before, after = in_turns(
                *(stepping(started(c), steps) for c in (named, custom)), rounds=21
            )
            ratios[f"{model}, {framework}"] = after / before
    worst = max(ratios, key=ratios.__getitem__)
    measured = f"the slowest of eight is {worst}"
    yield Row(
        "a model as `custom`, per step",
        measured,
        times(ratios[worst]),
        "≤ 1.2×",
        ratios[worst] <= 1.2,
    )


def threads() -> Iterator[Row]:
    for name, config in (
        ("IV, dk, 1024²", _field(1024)),
        ("III, dk, 1024²", example("III", "dk", grid__shape=[1024, 1024], N=2e6)),
        ("IV, particles, N = 2e6", example("IV", "particles", N=2e6)),
    ):
        one, two = in_turns(*(stepping(started(config, count), 4) for count in (1, 2)), rounds=7)
        measured = f"{duration(two)} against {duration(one)}"
        yield Row(
            f"{name}, per step, 2 threads beside 1", measured, times(one / two), "> 1×", two < one
        )
