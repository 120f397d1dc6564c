"""Small waves on the uniform state: how they grow, and how strongly noise excites them."""

import functools
import math

import numpy as np

from dkrun.models.equation import Equation
from dkrun.numerics.buffers import Array
from dkrun.numerics.shells import shells_of
from dkrun.theory.directions import Wavevectors
from dkrun.theory.uniform import (
    SAME_RATE,
    UniformState,
    Waves,
    collective_diffusivity,
    uniform_state,
    wavenumbers,
)


def applies(equation: Equation) -> bool:
    """Whether linear theory knows all the terms, and they leave a uniform steady state."""
    return uniform_state(equation) is not None


def has_different_drifts(equation: Equation) -> bool:
    """Whether linear theory applies, and the species do not share one drift."""
    if len(equation.species) == 1 or "drift" not in equation.uses:
        return False
    return bool((state := uniform_state(equation)) and state.drifts.rank)


def is_anisotropic(equation: Equation) -> bool:
    """Whether linear theory applies, and tells apart the directions of waves with one |k|."""
    return equation.grid.dimension > 1 and has_different_drifts(equation)


def can_pattern(equation: Equation) -> bool:
    """Whether linear theory applies, and there is a coupling that could make a pattern.

    That is an interaction at a distance, a speed that depends on a density, or a term that tells
    one species from another. A mere D(ρ) treats all waves alike.
    """
    named = any(len(d.sources) < len(equation.species) for d in equation.densities_used.values())
    differ = len({each.diffusivity.expression for each in equation.species}) > 1
    differ = differ or has_different_drifts(equation)
    coupled = len(equation.species) > 1 and (equation.reactions or named or differ)
    sensing = any(each.speed and each.speed.variables for each in equation.species)
    return (
        bool(equation.nonlocal_ or sensing or coupled) and not equation.linear and applies(equation)
    )


def only_reacts_and_diffuses(equation: Equation) -> bool:
    """Whether the reactions are local, and all species have one diffusivity and no other motion.

    Then no wave grows faster than a uniform change does, which rules out Turing's instability.
    A uniform drift changes nothing, and neither does one species' D(ρ) if D·ρ rises with ρ.
    """
    if not equation.reactions or equation.nonlocal_ or equation.is_active:
        return False
    first, *others = equation.species
    if not others:
        return bool(collective_diffusivity(equation, 0.0) >= 0)
    return all(first.moves_like(each) and each.constant_diffusivity for each in others)


def steady_mass(equation: Equation) -> float:
    """The mass that reactions lead to; where that is not known, the start's mass."""
    state = uniform_state(equation) if equation.reactions else None
    return state.mass if state else equation.mass


def growth_rate(equation: Equation, waves: Waves) -> Array | None:
    state = uniform_state(equation)
    return np.asarray(state.eigenvalue(waves).real) if state else None


def fastest_growth(equation: Equation) -> float:
    """The growth rate of the box's most unstable wave; 0 if none is known to grow."""
    rates = growth_rate(equation, equation.grid) if equation.grid.periodic_axes else None
    return 0.0 if rates is None else max(float(rates.max()), 0.0)


def partial_structure(equation: Equation, N: int, waves: Waves) -> Array | None:
    """Re⟨ρ̂_a·ρ̂_b*⟩ of the uniform state, with two last axes for the species.

    It is NaN where the state is unstable, and None for waves that lack a direction which matters.
    """
    state = uniform_state(equation)
    return state.partial_structure(N, waves).real if state and state.specifies(waves) else None


def structure_function(equation: Equation, N: int, waves: Waves) -> Array | None:
    """s(k) of the total density: the sum of `partial_structure` over the pairs of species."""
    partial = partial_structure(equation, N, waves)
    return None if partial is None else np.asarray(partial.sum(axis=(-2, -1)))


def partial_structure_on_shells(equation: Equation, N: int) -> Array | None:
    """`partial_structure` averaged over the box's modes in each shell, as a run measures it."""
    if (modes := partial_structure(equation, N, equation.grid)) is None:
        return None
    flat = modes.reshape(-1, *modes.shape[-2:])
    return np.apply_along_axis(shells_of(equation.grid).average, 0, flat)


def _scale(equation: Equation) -> float:
    """The wavenumber of the interactions' patterns; without interactions, 1/(cell width)."""
    return max(
        (f.wavenumber for f in equation.interactions), default=1 / max(equation.grid.spacing)
    )


def has_infinite_limit(equation: Equation) -> bool:
    """Whether the interactions have a meaning without the box, and so a transform for every k."""
    return all(f.has_own_range for f in equation.interactions)


@functools.lru_cache(maxsize=16)
def softest_mode(state: UniformState) -> tuple[float, float]:
    """The wavenumber with the lowest softness in an infinite system, and that softness."""
    if not has_infinite_limit(state.equation):
        return softest_in_box(state)
    k = state.scan(_scale(state.equation))
    for _ in range(5):
        values = state.softness(k)
        best = int(np.argmin(values))
        found = float(k[best]), float(values[best])
        k = np.linspace(k[max(best - 1, 0)], k[min(best + 1, k.size - 1)], 21)
    return found


def softest_in_box(state: UniformState, near: float = 0.0) -> tuple[float, float]:
    """The wavenumber with the lowest softness among the box's modes, and that softness.

    Between walls the modes are cosines. Waves far shorter than both the interactions' range and
    the wave with the wavenumber `near` are left out.
    """
    waves = _box_waves(state, max(4 * _scale(state.equation), 2 * near))
    k, values = wavenumbers(waves).ravel(), state.softness(waves).ravel()
    best = 1 + int(np.argmin(values[1:]))
    return float(k[best]), float(values[best])


def _box_waves(state: UniformState, highest: float = math.inf) -> Waves:
    """The box's modes, k = 0 first. Those beyond the `highest` wavenumber may be left out."""
    torus = state.equation.grid.padded
    if not has_infinite_limit(state.equation):
        return state.equation.grid
    every = np.unique(k := torus.wavenumbers())
    highest = max(highest, every[1])
    if state.drifts.anisotropic:
        return Wavevectors(Wavevectors.of(torus).components[k <= highest])
    return every[every <= highest]


def leading_wave(state: UniformState) -> tuple[Array, complex]:
    """The box's least stable mode and its eigenvalue. k = 0 counts only if there are reactions.

    The mode is given as its wavevector where the direction matters, and else as [|k|].
    """
    torus, first = state.equation.grid.padded, 0 if state.equation.reactions else 1
    if state.drifts.anisotropic:
        modes = Wavevectors.of(torus).components.reshape(-1, torus.dimension)
        rates = state.eigenvalue(_box_waves(state)).ravel()
    else:
        modes = np.unique(torus.wavenumbers())[: first + 2000, None]
        rates = state.eigenvalue(modes[:, 0])
    best = first + int(rates.real[first:].argmax())
    return modes[best], complex(rates[best])


def pattern_wavelength(equation: Equation) -> float | None:
    """The wavelength that turns unstable first.

    Under attraction that is far longer than the box and the interactions' range. Then the fastest
    growing wavelength is given instead, if there is one. So it is past the threshold of species
    with different drifts, where the softest wave can be twice as long as their stripes.
    """
    if not (can_pattern(equation) and (state := uniform_state(equation))):
        return None
    scale = _scale(equation)
    k, lowest = softest_mode(state)
    if lowest >= 1 - SAME_RATE:
        return None
    selected = k > max(1e-3 * scale, min(0.02 * scale, 1 / max(equation.grid.length)))
    if selected and not (state.drifts.rank and lowest < 0):
        return 2 * math.pi / k
    if lowest >= 0:
        return None
    ks = np.linspace(0, 2 * scale, 4001)[1:]
    coarse = 10 * int(np.argmax(state.eigenvalue(ks[::10]).real))
    nearby = ks[max(coarse - 10, 0) : coarse + 11]
    fastest = float(nearby[np.argmax(state.eigenvalue(nearby).real)])
    return 2 * math.pi / fastest if ks[0] < fastest < ks[-1] else None


def narrowest_cluster(equation: Equation) -> float:
    """The standard deviation √(D/(M·W″(0))) of a cluster of all the mass M, if W makes one."""
    pair, grid = equation.sole.pair_potential, equation.grid
    if pair is None or collective_diffusivity(equation, 2 * math.pi / max(grid.length)) > 0:
        return math.inf
    bends = grid.mode_weights() * grid.wavenumbers() ** 2 * pair.on_modes(grid)
    curvature = -float(bends.sum()) * equation.mass / (grid.dimension * grid.volume)
    if not curvature > 0:
        return math.inf
    return math.sqrt(equation.sole.uniform_response[0] / curvature)
