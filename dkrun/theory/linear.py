"""Small waves on the uniform state: how they grow, and how strongly noise excites them."""

import math
from collections.abc import Callable

import numpy as np

from dkrun.models.equation import Equation
from dkrun.models.interaction import Interaction
from dkrun.numerics.buffers import Array
from dkrun.numerics.grid import Grid
from dkrun.theory.uniform import UniformState, uniform_state

#: Wavenumbers, or the half spectrum of the box's periodic axes.
Waves = Array | float | Grid


def applies(equation: Equation) -> bool:
    """Whether there is a uniform steady state. The functions below are for one that has it."""
    return equation.homogeneous if equation.is_plain else uniform_state(equation) is not None


def can_pattern(equation: Equation) -> bool:
    """Whether any wave could be less stable than others."""
    coupled = len(equation.species) > 1 and not equation.linear
    return (equation.nonlocal_ or coupled or (equation.is_active and equation.local)) and applies(
        equation
    )


def _state(equation: Equation) -> UniformState:
    if (state := uniform_state(equation)) is None:
        raise LookupError("the equation has no uniform state")
    return state


def _wavenumbers(waves: Waves) -> Array:
    return (
        waves.periodic_part.wavenumbers() if isinstance(waves, Grid) else np.asarray(waves, float)
    )


def _transform(function: Interaction, waves: Waves) -> Array:
    return function.on_modes(waves.padded) if isinstance(waves, Grid) else function.transform(waves)


def _of_matrices(
    equation: Equation,
    waves: Waves,
    function: Callable[[Array, Array], Array],
    *,
    bare: bool = False,
) -> Array:
    """A function of L and Q for each wave, found once for those that are alike."""
    k, count = _wavenumbers(waves), len(equation.species)
    known = {each: _transform(each, waves).ravel() for each in equation.interactions if not bare}
    columns = np.column_stack([k.ravel(), *known.values()])
    _, chosen, which = np.unique(
        columns.astype(np.float32), return_index=True, return_inverse=True, axis=0
    )
    functions = [equation.kernel, *(W for each in equation.species for W in each.pair_potentials)]
    G, *W = (known[f][chosen] if f in known else np.zeros(len(chosen)) for f in functions)
    matrices = _state(equation).matrices(
        k.ravel()[chosen], G, np.transpose(W).reshape(-1, count, count), bare=bare
    )
    values = function(*matrices)
    return values[which.ravel()].reshape(k.shape + values.shape[1:])


def eigenvalue(equation: Equation, waves: Waves, *, bare: bool = False) -> Array:
    """The leading one. Its imaginary part is the frequency of a wave that travels or oscillates."""
    return _of_matrices(equation, waves, lambda L, _: _state(equation).leading(L), bare=bare)


def collective_diffusivity(equation: Equation, waves: Waves, *, bare: bool = False) -> Array:
    """D_c(k): a small wave grows at −k²·D_c(k). `bare` is without reactions and distant action."""
    if not equation.is_plain:
        with np.errstate(all="ignore"):
            return np.asarray(
                -eigenvalue(equation, waves, bare=bare).real / _wavenumbers(waves) ** 2
            )
    species = equation.sole
    D, local, smoothed = species.uniform_response
    result = np.full(np.shape(_wavenumbers(waves)), D + local)
    if equation.kernel and not bare:
        result += smoothed * _transform(equation.kernel, waves)
    if species.pair_potential and not bare:
        result += _transform(species.pair_potential, waves) / equation.grid.volume
    return result


def free_diffusivity(equation: Equation, k: Array) -> Array:
    """About what D_c would be for particles that ignored each other."""
    state = None if equation.is_plain else uniform_state(equation)
    if state is None:
        return np.full(k.shape, np.mean([each.uniform_response[0] for each in equation.species]))
    return np.asarray(state.free_rate(k) / np.maximum(k, 1e-150) ** 2)


def steady_mass(equation: Equation) -> float:
    return _state(equation).mass if equation.reactions and applies(equation) else 1.0


def growth_rate(equation: Equation, waves: Waves) -> Array | None:
    if not applies(equation):
        return None
    if not equation.is_plain:
        return np.asarray(eigenvalue(equation, waves).real)
    return np.asarray(-np.square(_wavenumbers(waves)) * collective_diffusivity(equation, waves))


def fastest_growth(equation: Equation) -> float:
    """The growth rate of the box's most unstable wave; 0 if none grows."""
    rates = growth_rate(equation, equation.grid) if equation.grid.periodic_axes else None
    return 0.0 if rates is None else max(float(rates.max()), 0.0)


def partial_structure(equation: Equation, N: int, waves: Waves) -> Array | None:
    """s(k) of the uniform state, with two last axes for the species; NaN where it is unstable."""
    if not applies(equation):
        return None
    if not equation.is_plain:
        return _of_matrices(equation, waves, _state(equation).covariances) / N
    collective = collective_diffusivity(equation, waves)
    stable = np.where(collective > 0, collective, np.nan)
    return np.asarray(equation.sole.uniform_response[0] / (N * stable))[..., None, None]


def structure_function(equation: Equation, N: int, waves: Waves) -> Array | None:
    partial = partial_structure(equation, N, waves)
    return None if partial is None else np.asarray(partial.sum(axis=(-2, -1)))


def softness(equation: Equation, waves: Waves) -> Array:
    """D_c over its bare value: 1 where nothing softens a wave, and negative where it grows."""
    collective, bare = (collective_diffusivity(equation, waves, bare=b) for b in (False, True))
    scale = np.maximum(np.abs(bare), 1e-3 * free_diffusivity(equation, _wavenumbers(waves)))
    with np.errstate(all="ignore"):  # A wave that neither grows nor decays is not soft.
        return np.where(
            (collective == 0) & (bare == 0), 1.0, collective / np.maximum(scale, 1e-300)
        )


def _scale(equation: Equation) -> float:
    """The wavenumber of the interactions' patterns; without any, one that the grid resolves."""
    return max(
        (f.wavenumber for f in equation.interactions), default=1 / max(equation.grid.spacing)
    )


def softest_mode(equation: Equation) -> tuple[float, float]:
    """The wavenumber at which the softness is lowest, and that value."""
    if not all(f.has_own_range for f in equation.interactions):
        return softest_in_box(equation)
    scale = _scale(equation)
    if equation.is_plain:
        k = np.linspace(0, 8 * scale, 1000)
        k[0] = 1e-9 * k[1]  # A transform may have no value at 0.
    else:
        k = np.append(np.geomspace(1e-4, 0.2, 40)[:-1], np.linspace(0.2, 4, 80)) * scale
    for _ in range(5):
        values = softness(equation, k)
        best = int(np.argmin(values))
        found = float(k[best]), float(values[best])
        k = np.linspace(
            k[max(best - 1, 0)], k[min(best + 1, k.size - 1)], 21 if equation.is_plain else 9
        )
    return found


def softest_in_box(equation: Equation) -> tuple[float, float]:
    """The same among the box's own modes, which between walls are cosines."""
    grid = equation.grid
    waves: Waves = grid
    if grid.walled_axes or (
        not equation.is_plain and all(f.has_own_range for f in equation.interactions)
    ):
        every = np.unique(grid.padded.wavenumbers())
        waves = every[: max(np.count_nonzero(every <= 4 * _scale(equation)), 2)]
    k, values = _wavenumbers(waves).ravel(), softness(equation, waves).ravel()
    best = 1 + int(np.argmin(values[1:]))
    return float(k[best]), float(values[best])


def pattern_wavelength(equation: Equation) -> float | None:
    """The wavelength that turns unstable first.

    Under attraction that is the longest one, so the fastest growing one is given instead.
    """
    if not can_pattern(equation):
        return None
    scale = _scale(equation)
    k, lowest = softest_mode(equation)
    if lowest >= 1 - 1e-6:
        return None
    if k > 1e-3 * scale:
        return 2 * math.pi / k
    if lowest >= 0:
        return None
    ks = np.linspace(0, 2 * scale, 4001 if equation.is_plain else 801)[1:]
    fastest = int(np.argmin(ks**2 * collective_diffusivity(equation, ks)))
    return (
        2 * math.pi / float(ks[fastest]) if 0 < fastest < len(ks) - 1 or equation.is_plain else None
    )


def narrowest_cluster(equation: Equation) -> float:
    """The standard deviation √(D/W″(0)) of all the mass in one cluster, if attraction makes one."""
    pair, grid = equation.sole.pair_potential, equation.grid
    if pair is None or collective_diffusivity(equation, 2 * math.pi / max(grid.length)) > 0:
        return math.inf
    bends = grid.mode_weights() * grid.wavenumbers() ** 2 * pair.on_modes(grid)
    curvature = -float(bends.sum()) / (grid.dimension * grid.volume)
    if not curvature > 0:
        return math.inf
    return math.sqrt(equation.sole.uniform_response[0] / curvature)
