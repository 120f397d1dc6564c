"""Models III and IV near the uniform state, against formulas that share no code with dkrun."""

import numpy as np
import pytest
from scipy import integrate, special

from dkrun.numerics.grid import Grid
from tests.systems import (
    agrees,
    configure,
    model_iii,
    model_iv,
    series,
    started,
    with_wrong_noise,
)


def linear_theory(model, k, d):
    """The growth rate, and N·s(k)."""
    q = np.asarray(k) * model.get("R", 0.1)
    if model["name"] == "III":
        G = special.gamma(d / 2 + 1) * special.jv(d / 2, q) * (2 / q) ** (d / 2)
        return -(k**2) * (1 + model["p"] * G), 1 / (1 + model["p"] * G)
    r = np.linspace(1e-9, 4, 801)
    weights = np.exp(-(r ** model.get("alpha", 3))) * r ** (d / 2)
    V = integrate.simpson(weights * special.jv(d / 2 - 1, q[..., None] * r), x=r)
    V *= (2 * np.pi) ** (d / 2) * q ** (1 - d / 2)
    return -(q**2) * (model["D_tilde"] + V), 1 / (1 + V / model["D_tilde"])


@pytest.mark.parametrize(
    ("model", "shape", "length", "modes"),
    [
        (model_iii(8), [128, 128], 1, [(8, 0), (6, 6), (2, 1), (12, 3)]),
        (model_iii(5.5, R=0.17), [45, 64], [1.3, 2], [(6, 2), (0, 3)]),
        (model_iii(6), [96], 1, [(7,), (3,)]),
        (model_iii(14, R=0.25), [24, 24, 24], 1, [(3, 2, 1), (1, 0, 0)]),
        (model_iv(0.07), [100, 100], 1, [(8, 0), (6, 6), (3, 1), (20, 5)]),
        (model_iv(0.12, R=0.15, alpha=4), [50, 33], [2, 1.2], [(9, 3), (0, 2)]),
        (model_iv(0.08), [96], 1, [(7,), (3,)]),
        (model_iv(0.04, R=0.2), [24, 24, 24], 1, [(3, 3, 1), (1, 0, 1)]),
    ],
)
def test_growth_rates_match_to_one_percent(model, shape, length, modes):
    config = configure(model, shape, length=length)
    solver = started(config, "deterministic")
    for mode in modes:
        k = 2 * np.pi * np.array(mode) / solver.grid.length
        wave = np.cos(
            sum(a * x for a, x in zip(k, solver.grid.coordinates().values(), strict=True))
        )
        rate = linear_theory(model, np.linalg.norm(k), len(shape))[0]
        started(config, "deterministic", 1 + 1e-5 * wave, solver=solver)
        before, after = series(
            solver,
            [0, 1 / abs(rate)],
            lambda s, w=wave: np.sum((s.density() - s.density().mean()) * w),
        )
        assert np.log(after / before) == pytest.approx(np.sign(rate), rel=0.01)


def mode_powers(config, framework, times):
    """|ρ̂|² for each time and mode of the grid, and the grid."""
    solver = started(config, framework)
    grid = solver.grid

    def power(solver):
        x = solver.positions()
        if x is None:
            return np.abs(np.fft.rfftn(solver.density()) * grid.cell_volume) ** 2
        # Binned on a mesh four times as fine, with the bins' window and aliased shot noise removed.
        fine = Grid.torus(tuple(4 * n for n in grid.shape), grid.length)
        cells = np.ravel_multi_index((x / fine.spacing).astype(int).T, fine.shape, mode="wrap")
        counts = np.bincount(cells, minlength=fine.size).reshape(fine.shape)
        modes = grid.mode_numbers()
        excess = np.abs(np.fft.rfftn(counts)[modes] / len(x)) ** 2 - 1 / len(x)
        return 1 / len(x) + excess / fine.window(1)[modes] ** 2

    return series(solver, times, power), grid


def relative_to_theory(model, power, grid, N):
    """N·s over theory in bands of modes: low k, the peak, high k, then two kinds of direction."""
    k = np.maximum(grid.wavenumbers(), 1e-6)
    values, where = np.unique(k, return_inverse=True)
    ratio = N * power / linear_theory(model, values, grid.dimension)[1][where].reshape(k.shape)
    q, top = k * model.get("R", 0.1), 0.9 * np.pi / max(grid.spacing)
    peak = {1: 4.5, 2: 5.05, 3: 5.6}[grid.dimension]
    bands = [(q > 0.1) & (q < 2.5), abs(q - peak) < 0.6, (k > 0.7 * top) & (k < top)]
    if grid.dimension > 1:
        along = np.abs(grid.wavevectors()[0]) / k
        resolved = (q > 3) & (k < top)
        bands += [resolved & (along > 0.92), resolved & (along < 0.38)]
        kx, ky = grid.wavevectors()[:2]
        bands += [resolved & (kx * ky > 0.4 * k**2), resolved & (kx * ky < -0.4 * k**2)]
    return np.stack([ratio[:, band].mean(axis=1) for band in bands], axis=1)


def case(*values, slow=False):
    return pytest.param(*values, marks=[pytest.mark.validate] if slow else [])


@pytest.mark.parametrize("framework", ["particles", "dk", "lattice"])
@pytest.mark.parametrize(
    ("model", "shape", "N", "end"),
    [
        case(model_iii(4, R=0.25), [32, 32], 8000, 0.08),
        case(model_iv(0.15, R=0.25), [32, 32], 8000, 80),
        case(model_iii(2.5, R=0.2), [64], 1000, 1.5),
        case(model_iv(0.25, R=0.2), [64], 1000, 400),
        case(model_iii(5, R=0.33), [16, 16, 16], 30_000, 0.06, slow=True),
        case(model_iv(0.13, R=0.25), [18, 18, 18], 40_000, 100, slow=True),
        case(model_iii(6.5), [128, 128], 200_000, 0.03, slow=True),
        case(model_iv(0.1), [100, 100], 100_000, 200, slow=True),
    ],
)
def test_the_uniform_state_has_the_structure_of_linear_theory(model, shape, N, end, framework):
    config, times = configure(model, shape, N=N), np.linspace(end / 5, end, 200)
    # Time steps bias a band by a few percent at most; docs/methods.md has the reasons.
    bias = 0.06 if framework == "lattice" else 0.03
    assert agrees(relative_to_theory(model, *mode_powers(config, framework, times), N), 1, bias)
    wrong = mode_powers(with_wrong_noise(config), framework, times[:60])
    assert not agrees(relative_to_theory(model, *wrong, N), 1, bias)
