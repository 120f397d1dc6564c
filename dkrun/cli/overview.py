"""What `dkrun check` prints about a config that can run."""

import math
from collections.abc import Iterator

import numpy as np

from dkrun.config import Config, expand
from dkrun.models.building import build_equation
from dkrun.models.equation import Equation
from dkrun.models.family import families
from dkrun.numerics.buffers import Array
from dkrun.numerics.shells import shells_of
from dkrun.runner.estimate import CheckReport
from dkrun.runner.planning.resources import format_bytes
from dkrun.theory import kinetics, linear, scope
from dkrun.theory.directions import Drifts
from dkrun.theory.threshold import find_threshold
from dkrun.theory.uniform import uniform_state

Row = tuple[str, str]


def overview(config: Config, report: CheckReport) -> str:
    """The set-up, the methods, linear theory and the cost, as aligned lines."""
    points, first = expand(config), report.first
    rows = [("model", _setup(first)), ("start", _start(first))]
    if config.sweep:
        values = ", ".join(f"{key} = {value}" for key, value in points[0].values.items())
        branches = ", ".join(config.sweep.branches)
        rows.append(("sweep", f"{len(points)} point(s) on the branch(es) {branches}"))
        rows.append(("first point", f"{values}; the methods and theory here are for it"))
    for framework, method in report.methods.items():
        bound, given = report.bounds[framework], first.time.step_for(framework)
        origin = f"{given:g} given" if given else "auto, at the start"
        origin = "given" if bound == "given" else f"{origin}; set by {bound}"
        rows.append((framework, f"{method}, dt = {report.dt[framework]:.3g} ({origin})"))
    # With the sweep back in, a custom model's threshold is sought in the swept parameter.
    rows += _theory(first.model_copy(update={"sweep": config.sweep}))
    rows += _cost(report)
    return "\n".join(f"{label:15}{text}" for label, text in rows)


def _setup(config: Config) -> str:
    grid, time = config.grid, config.time
    cells = " × ".join(map(str, grid.shape))
    count = "" if config.N is None else f", N = {config.N}"
    kinds = (side if isinstance(side, str) else "reservoir" for pair in grid.sides for side in pair)
    walls = " and ".join(dict.fromkeys(kinds))
    span = f"t = {time.start:g} to {time.end:g}"
    return f"{config.model.name}{count}, {cells} cells, {walls}, {span}"


def _start(config: Config) -> str:
    equation = build_equation(config)
    masses = (
        f"{f'{each.name} = ' * equation.is_mixture}{each.share:.4g}" for each in equation.species
    )
    return f"{config.initial.kind}, mass {', '.join(masses)}"


def _theory(config: Config) -> Iterator[Row]:
    equation = build_equation(config)
    yield from _uniform_state(equation)
    if threshold := find_threshold(families(config)):
        side = "above" if threshold.unstable_above else "below"
        box = "none found" if threshold.box is None else f"{threshold.box:.5g}"
        infinite = (
            ""
            if threshold.infinite is None
            else f"{threshold.infinite:.5g} in an infinite system, "
        )
        yield (
            "threshold",
            f"{threshold.key}: unstable {side} {infinite}{box} in this box"
            + _oscillation(threshold.frequency),
        )
    if wavelength := linear.pattern_wavelength(equation):
        yield "pattern", f"wavelength {wavelength:.4g} (k = {2 * math.pi / wavelength:.4g})"


def _oscillation(frequency: float) -> str:
    return f"; oscillatory, with period {2 * math.pi / frequency:.4g}" if frequency else ""


def _uniform_state(equation: Equation) -> Iterator[Row]:
    """For several species, reactions, swimmers or flights: the steady state and its waves."""
    if len(equation.species) == 1 and equation.uses.keys().isdisjoint(
        ("reactions", "speed", "levy")
    ):
        return
    if (state := uniform_state(equation)) is None:
        if equation.homogeneous and scope.covers(scope.LINEAR, equation):
            if equation.reactions:
                yield _steady_densities(equation, kinetics.steady_densities(equation))
            if obstacle := Drifts(equation).obstacle:
                yield "leading wave", f"not worked out for {obstacle}"
        return
    if equation.reactions:
        yield _steady_densities(equation, state.densities)
    wave, top = linear.leading_wave(state)
    if top.real > 0 or top.imag:
        verb = "grows" if top.real > 0 else "decays" if top.real else "stays"
        parts = ", ".join(f"{part:.4g}" for part in wave)
        which = f"({parts})" if len(wave) > 1 else parts
        yield (
            "leading wave",
            f"k = {which} {verb} at the rate {abs(top.real):.4g}{_oscillation(top.imag)}",
        )
    if top.real > 0:
        return
    if state.drifts.anisotropic:
        k, where = shells_of(equation.grid).k[0], "averaged over the first shell"
        S = np.asarray(linear.partial_structure_on_shells(equation, 1))[0]
    else:
        k, where = np.unique(equation.grid.padded.wavenumbers())[1], "for the longest wave"
        S = state.partial_structure(1, k).real
    if np.isfinite(S).all():
        names = equation.names
        pairs = [
            f"{a}-{b} {round(S[i, i + j], 9) + 0.0:.4g}"
            for i, a in enumerate(names)
            for j, b in enumerate(names[i:])
        ]
        yield "N·s(k)", f"{', '.join(pairs[:10])} {where}, k = {k:.4g}"


def _steady_densities(equation: Equation, densities: Array | None) -> Row:
    if densities is None:
        return "uniform state", "none found; from this start it may die out or grow without end"
    named = zip(equation.names, densities, strict=True)
    return "uniform state", ", ".join(f"rho_{name} = {rho:.5g}" for name, rho in named)


def _cost(report: CheckReport) -> Iterator[Row]:
    if report.seconds is not None:
        about = "roughly" if report.rough else "about"
        yield "time", f"{about} {_duration(report.seconds)} on {report.workers} worker(s)"
    yield "memory", f"about {format_bytes(report.memory_bytes)}"
    yield "disk", f"about {format_bytes(report.disk_bytes)}; up to three times that while running"


def _duration(seconds: float) -> str:
    for unit, size in (("days", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds:.1f} s"
