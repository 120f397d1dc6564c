"""Currents of particles that too long a step would get wrong. Each check says if it is right."""

import numpy as np

from tests.systems import agrees, configure, custom, formula, series, started


def _counting(model, shape, N, output, **keys):
    return started(configure(model, shape, N=N, output=output, **keys), "particles")


def along_a_wave(switch="1", start=0.0):
    """Along f = F′ each particle transports the change of F, whatever its path."""
    output = {"currents": {"J": f"2*pi*cos(2*pi*x)*({switch})"}}
    solver = _counting(custom(), [4], 100, output)
    solver.advance(start)
    times = np.linspace(start, 1, 21)
    found = series(
        solver, times, lambda s: s.transported()[0] - np.sin(2 * np.pi * s.positions()).mean()
    )
    noise = 2 * np.pi * np.sqrt((times[1] - times[0]) / 100)
    return np.diff(found).std() < 0.03 * noise


def flow_along_a_wall():
    walls = ["periodic", "reflecting"]
    solver = _counting(
        custom(drift=[3, 0]), [2, 8], 20_000, {"measure": "flux"}, length=[9, 1], boundary=walls
    )
    flux = series(solver, np.linspace(0, 8, 41), lambda s: s.integrated_flux()[0, 0].mean(axis=0))
    return agrees(np.diff(flux, axis=0) / 0.2, 3 / 9, bias=0.01)


def through_a_slab():
    """One that enters and passes the far wall within a step would be missed."""
    walls = [[{"reservoir": 1}, "absorbing"]]
    output = {"currents": {"J": {"across": {"x": 1}}}}
    solver = _counting(custom(), [8], 10_000, output, boundary=walls)
    found = series(solver, np.arange(2.0, 83, 2), lambda s: s.transported()[0])
    return agrees(np.diff(found) / 2, 1)


def round_a_trap():
    """In a trap of stiffness 1 that turns at the rate 1/2, ⟨x·ẏ − y·ẋ⟩ = ⟨r²⟩/2 = D."""
    model = custom(drift=["-x - y/2", "-y + x/2"])
    box = {"length": 16, "origin": -8, "boundary": "reflecting"}
    start = formula("exp(-(x**2 + y**2)/2)")
    solver = _counting(
        model, [64, 64], 20_000, {"currents": {"J": ["-y", "x"]}}, initial=start, **box
    )
    found = series(solver, np.arange(0.0, 41, 2), lambda s: s.transported()[0])
    return agrees(np.diff(found) / 2, 1, bias=0.01)
