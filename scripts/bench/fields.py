"""The field solvers beside py-pde, the FFT floor and the paper's method."""

import functools
from collections.abc import Iterator

import numpy as np

import dkrun
from dkrun.config import Config
from dkrun.numerics.shells import Shells
from dkrun.theory import linear
from scripts.bench import peers
from scripts.bench.measure import (
    MissingPeer,
    Row,
    duration,
    example,
    in_turns,
    scratch,
    started,
    stepping,
    structure_samples,
    times,
    whole_run,
)


def one_dimension() -> Iterator[Row]:
    for model in "I", "II":
        for cells in 300, 1200:
            work = f"{model}, dk, {cells} cells, per step, beside py-pde"
            config = example(
                model, "dk", grid={"shape": cells}, N=20 * cells, initial={"kind": "uniform"}
            )
            try:
                peer = peers.py_pde(model, cells, 20 * cells, 1000)
            except MissingPeer as missing:
                yield Row(work, f"skipped: {missing}", "", "≥ 15×", None)
                continue
            ours, theirs = in_turns(stepping(started(config), 10_000), peer)
            ratio = _variance_over_theory(config)
            yield Row(
                work,
                f"{duration(ours / cells)} a cell against {duration(theirs / cells)}",
                times(theirs / ours),
                "≥ 15×",
                theirs / ours >= 15 and abs(ratio - 1) < 0.08,
                f"cell variance {ratio:.3f} of theory",
            )


def _variance_over_theory(config: Config) -> float:
    """From differences between neighbours, which settle long before the profile does."""
    solver, ratios = started(config), []
    occupancy = (config.N or 1) * solver.grid.cell_volume
    stiffening = 2 if solver.equation.local else 1
    for _ in range(400):
        solver.advance(solver.time + 200 * solver.dt)
        rho = solver.density()
        ratios.append(np.mean(np.diff(rho) ** 2) / 2 * occupancy * stiffening / rho.mean())
    return float(np.mean(ratios[20:]))


def fft_floor() -> Iterator[Row]:
    config = example("IV", "dk", model__D_tilde=0.1)
    solver = started(config)
    ours, floor = in_turns(
        stepping(solver, 128), peers.bare_transforms(solver.grid.shape, 128), rounds=31
    )
    shells, samples = Shells(solver.grid), structure_samples(solver, 300, 1)
    ratio = np.mean(samples, axis=0) / linear.structure_function(
        solver.equation, config.N, shells.k
    )
    worst = float(np.abs(ratio[9:49] - 1).max())
    yield Row(
        "IV, dk, 100², per step, beside its five bare FFTW transforms",
        f"{duration(ours)} against {duration(floor)}",
        times(ours / floor),
        "≤ 1.25×",
        ours / floor <= 1.25 and worst < 0.08,
        f"s(k) within {worst:.1%} of theory in shells 10 to 49",
    )


def whole_points() -> Iterator[Row]:
    for model, dt, target, size in (
        ("IV", 1e-3, 200, "100², D̃ = 0.07"),
        ("III", 1e-8, 2000, "128², p = 8"),
    ):
        config = example(model, "dk")
        baseline = peers.appendix(config, dt, 500)
        with scratch() as directory:
            output = directory / "run.h5"
            run = functools.partial(whole_run, config, output)
            ours, per_step = in_turns(run, baseline, rounds=5)
            change, error = _halving(
                config.updated({"initial": {"kind": "file", "path": str(output)}})
            )
        theirs = per_step * config.time.end / dt
        yield Row(
            f"{model}, dk, {size}, to t = {config.time.end:g}, beside the appendix's method",
            f"{duration(ours)} against {duration(theirs)} (500 steps, scaled)",
            times(theirs / ours),
            f"≥ {target}×",
            theirs / ours >= target and abs(change) < max(0.02, error),
            f"halving dt moves the peak by {change:+.1%} ± {error:.1%}",
        )


def _halving(config: Config) -> tuple[float, float]:
    """The relative change of the steady peak of one crystal, and its standard error."""
    scales, seeds = [1, 0.5], [1, 2, 3, 4]
    sweep = {"parameters": {"time.dt_scale": scales, "seed": seeds}}
    short = {"time.end": config.time.end / 8, "realizations": 1, "output": {}, "sweep": sweep}
    with scratch() as directory:
        whole_run(config.updated(short), directory / "halving.h5")
        with dkrun.open_result(directory / "halving.h5") as result:
            rows = result.summary()
    # Every run starts from the same crystal, with the same defects, so their scatter is the error.
    whole, half = (
        np.array([row["structure_peak"] for row in rows if row["time.dt_scale"] == scale])
        for scale in scales
    )
    error = np.sqrt((whole.var(ddof=1) + half.var(ddof=1)) / len(seeds))
    return half.mean() / whole.mean() - 1, error / whole.mean()
