"""A deterministic Gray-Scott pattern beside py-pde, to one accuracy.

Each side takes the coarsest grid, from a ladder, on which it comes that close to the solution.
"""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from dkrun.config import Config, load_config
from dkrun.numerics.buffers import Array
from scripts.bench.measure import MissingPeer, Row, duration, in_turns, started, timer, times

END, TOLERANCE, D_U, D_V, FEED, DECAY = 400.0, 0.01, 2e-5, 1e-5, 0.04, 0.1
_SIDES = 48, 64, 80, 96, 128, 160, 192, 256, 320, 384, 448, 512
_SPOT, _SPOT_AREA = "exp(-((x - 0.5)**2 + 1.5*(y - 0.5)**2)/0.01)", math.pi * 0.01 / 1.5**0.5
#: The mass at the start, u = 1 − spot/2 and v = spot/4, which is 1 in dkrun's units.
_MASS = 1 - _SPOT_AREA / 4
#: py-pde's explicit methods, each with its longest stable step in units of Euler's limit.
_METHODS = {"euler": 0.98, "adams-bashforth": 0.49, "runge-kutta": 1.35}


def gray_scott(side: int, scheme: str, dt_scale: float = 1) -> Config:
    species = {
        "u": {"diffusivity": D_U},
        "v": {"diffusivity": D_V, "share": _SPOT_AREA / 4 / _MASS},
    }
    reactions = {
        "u + 2 v -> 3 v": _MASS**2,
        "0 -> u": FEED / _MASS,
        "u -> 0": FEED,
        "v -> 0": DECAY,
    }
    return load_config(
        {
            "model": {"name": "custom", "species": species, "reactions": reactions},
            "framework": "deterministic",
            "grid": {"shape": [side, side]},
            "scheme": scheme,
            "initial": {"kind": "formula", "density": {"u": f"1 - {_SPOT}/2", "v": _SPOT}},
            "time": {"end": END, "dt_scale": dt_scale},
        }
    )


def _ours(config: Config) -> Array:
    solver = started(config)
    solver.advance(END)
    return _MASS * solver.densities()


def _py_pde(side: int, method: str) -> Callable[[float], Array]:
    """A run up to a given time, with a compiled right-hand side."""
    try:
        import pde
    except ImportError:
        raise MissingPeer("py-pde is not installed") from None
    grid = pde.CartesianGrid([[0, 1]] * 2, side, periodic=True)
    fields = _MASS * started(gray_scott(side, "auto")).densities()
    start = pde.FieldCollection([pde.ScalarField(grid, field) for field in fields])

    class GrayScott(pde.PDEBase):
        def evolution_rate(self, state: Any, t: float = 0) -> Any:
            rate = state.copy()
            rate.data = self.make_evolution_rate(state, "numba")(state.data, t)
            return rate

        def make_evolution_rate(self, state: Any, backend: Any) -> Callable[..., Array]:
            laplace = grid.make_operator("laplace", bc="periodic", backend=backend)

            def rate(data: Array, t: float) -> Array:
                u, v, out = data[0], data[1], np.empty_like(data)
                out[0] = D_U * laplace(u) - u * v * v + FEED * (1 - u)
                out[1] = D_V * laplace(v) + u * v * v - DECAY * v
                return out

            return rate

    solver = pde.solvers.base.SolverBase.from_name(method, GrayScott(), backend="numba")
    steps = math.ceil(END / 20 * 4 * D_U * side**2 / _METHODS[method])
    stepper = solver.make_stepper(start, END / 20 / steps)

    def run(end: float) -> Array:
        state = start.copy()
        stepper(state, 0.0, end)
        return state.data

    return run


def _coarsest(solve: Callable[[int], Array], exact: Array, least: float) -> tuple[int, float]:
    """The first grid from `least` on that meets the tolerance, and its largest error."""
    k, spectrum = (
        np.fft.fftfreq(len(exact[0]), 1 / len(exact[0])),
        np.fft.fft2(exact, norm="forward"),
    )
    for side in (side for side in _SIDES if side >= least):
        waves = np.exp(2j * np.pi * np.outer((np.arange(side) + 0.5) / side - 0.5 / k.size, k))
        error = float(np.abs(solve(side) - (waves @ spectrum @ waves.T).real).max())
        if error < TOLERANCE:
            break
    return side, error


def reaction_diffusion() -> Iterator[Row]:
    work = f"Gray-Scott to t = {END:g}, u and v within {TOLERANCE:g}"
    exact = _ours(gray_scott(160, "spectral", 0.2))
    try:
        side, their_error = _coarsest(lambda side: _py_pde(side, "euler")(END), exact, 192)
    except MissingPeer as missing:
        yield Row(f"{work}, beside py-pde", f"skipped: {missing}", "", "≥ 10×", None)
        return
    peers = [timer(functools.partial(_py_pde(side, name), END / 20), 1 / 20) for name in _METHODS]
    for scheme, target in ("spectral", 10), ("finite_volume", 0):
        config = functools.partial(gray_scott, scheme=scheme)
        own, error = _coarsest(lambda n, c=config: _ours(c(n)), exact, 0 if target else 192)
        ours, *others = in_turns(timer(functools.partial(_ours, config(own))), *peers, rounds=3)
        theirs, best = min(zip(others, _METHODS, strict=True))
        yield Row(
            f"{work}, {scheme}, beside py-pde",
            f"{duration(ours)} on {own}² against {duration(theirs)} on {side}² ({best})",
            times(theirs / ours),
            f"≥ {target}×" if target else "",
            theirs >= target * ours and error < TOLERANCE if target else None,
            f"errors of {error:.2g} and {their_error:.2g}",
        )
