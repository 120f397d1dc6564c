"""The equation, linearised about its uniform steady state.

Small waves obey da/dt = L·a + noise of covariance Q/N, so they grow at the eigenvalues of L, and
S = N·s solves the Lyapunov equation L·S + S·Lᵀ + Q = 0. The amplitudes a are each species' density,
and for an active species also the moments of its heading along k, in orthonormal polynomials of
cos θ. The "bare" equation has no reactions and no interactions at a distance.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dkrun.formula.term import Term
from dkrun.models.equation import Equation
from dkrun.models.interaction import Interaction
from dkrun.numerics.buffers import Array
from dkrun.numerics.grid import AXES, Grid
from dkrun.theory import kinetics, scope

#: Wavenumbers, or a grid, which stands for the half spectrum of its periodic axes.
Waves = Array | float | Grid

#: How many moments of the heading are kept in 2D and 3D.
_MOMENTS = 14
#: Two decay rates that differ by less than this fraction count as the same.
SAME_RATE = 1e-6
#: A wave is near its threshold if it decays at less than this fraction of free particles' rate.
_MARGINAL = 1e-3


def wavenumbers(waves: Waves) -> Array:
    return (
        waves.periodic_part.wavenumbers() if isinstance(waves, Grid) else np.asarray(waves, float)
    )


def _transform(function: Interaction, waves: Waves) -> Array:
    return function.on_modes(waves.padded) if isinstance(waves, Grid) else function.transform(waves)


def collective_diffusivity(equation: Equation, waves: Waves) -> Array:
    """D_c(k) = D + ρ·∂D/∂ρ + ρ_G·(∂D/∂ρ_G)·Ĝ(k) + ρ·Ŵ(k), for an equation of one species.

    It is taken at the mean density ρ of the start, and averaged over the box if D depends on x.
    """
    D, local, smoothed = equation.sole.uniform_response
    result = np.full(np.shape(wavenumbers(waves)), D + local)
    if equation.kernel:
        result += smoothed * _transform(equation.kernel, waves)
    if pair := equation.sole.pair_potential:
        result += _transform(pair, waves) * equation.mass / equation.grid.volume
    return result


class Linearised(NamedTuple):
    """A vector function of the densities, and its Jacobians with respect to ρ and to G∗ρ."""

    value: Array
    local: Array
    smoothed: Array


class UniformState:
    """The linear theory about these densities. Each method gives a value for each wave."""

    def __init__(self, equation: Equation, densities: Array) -> None:
        self.equation, self.densities = equation, densities
        d = equation.grid.dimension
        self._sizes = [(2 if d == 1 else _MOMENTS) if s.speed else 1 for s in equation.species]
        #: The number of amplitudes of a wave.
        self.size = sum(self._sizes)
        #: Where each species' density is among the amplitudes.
        self._first = np.cumsum([0, *self._sizes[:-1]])

    @property
    def mass(self) -> float:
        return float(self.densities.sum() * self.equation.grid.volume)

    @property
    def diffusivities(self) -> Array:
        """D of each species."""
        return self._D.value

    def scan(self, scale: float) -> Array:
        """The wavenumbers up to 8·scale among which a search for the softest wave starts."""
        low, high = np.geomspace(1e-4, 0.2, 40)[:-1], np.geomspace(4, 8, 13)[1:]
        return np.concatenate([low, np.linspace(0.2, 4, 80), high]) * scale

    def free_diffusivity(self, k: Array) -> Array:
        """Roughly the decay rate over k² if the particles ignored each other, as their mean."""
        weights, d = self.densities / self.densities.sum(), self.equation.grid.dimension
        rate = k**2 * (weights @ self._D.value)
        for each, weight, v in zip(self.equation.species, weights, self._v.value, strict=True):
            flights = each.flight_rate(k**2)
            swimming = (v * k) ** 2 / (d * each.turning_rate + d**0.5 * abs(v) * k + 1e-300)
            rate = rate + weight * (flights + swimming)
        return np.asarray(rate / np.maximum(k, 1e-150) ** 2)

    def eigenvalue(self, waves: Waves) -> Array:
        """The eigenvalue of L with the largest real part, and with an imaginary part ≥ 0."""

        def leading(k: Array, L: Array, Q: Array) -> Array:
            values = self._eigenvalues(L)
            top = np.take_along_axis(values, values.real.argmax(axis=1)[:, None], 1)[:, 0]
            frequency = np.where(np.abs(top.imag) > 1e-6 * np.abs(top), np.abs(top.imag), 0)
            return np.asarray(top.real + 1j * frequency)

        return self._for_each(waves, leading)

    def softness(self, waves: Waves) -> Array:
        """The slowest decay rate over that of the bare equation; negative where a wave grows.

        A mode that the bare equation has too is passed over, unless it grows, is near its
        threshold, or no other is left. The difference between two identical species is such a
        mode, and so are an immobile species and the heading of a particle that hardly swims.
        They would hide what the interactions do to the density.
        """

        def ratio(k: Array, L: Array, Q: Array) -> Array:
            full, bare = self._eigenvalues(L), self._eigenvalues(self._bare_matrix(k))
            floor = _MARGINAL * k**2 * self.free_diffusivity(k)
            rows, (in_full, in_bare) = np.arange(len(k)), np.ones((2, *full.shape), bool)
            for mode, value in enumerate(bare.T):
                gaps = np.where(in_full, np.abs(full - value[:, None]), np.inf)
                twin = gaps.argmin(axis=1)
                same = gaps[rows, twin] <= SAME_RATE * np.abs(value)
                shared = same & ((value.real < -floor) | (value == 0))
                in_full[rows[shared], twin[shared]] = in_bare[shared, mode] = False
            all_shared = ~in_full.any(axis=1, keepdims=True)
            rate, bare_rate = (
                -np.where(kept | all_shared, values.real, -np.inf).max(axis=1)
                for kept, values in ((in_full, full), (in_bare, bare))
            )
            return _relative(rate, bare_rate, floor)

        return self._for_each(waves, ratio)

    def partial_structure(self, N: int, waves: Waves) -> Array:
        """s(k), with two last axes for the species; NaN where the wave does not decay."""
        S = self._for_each(waves, lambda _, L, Q: self._lyapunov(L, Q))
        return np.asarray(S[..., self._first[:, None], self._first] / N)

    def correlation_rate(self, waves: Waves) -> Array:
        """The γ with ∫F(k, τ)² dτ = s(k)²/(2γ), where F is the total density's autocorrelation.

        For F = s·exp(−γτ) that is its decay rate. It is NaN where the wave does not decay.
        """
        total = np.isin(np.arange(self.size), self._first).astype(float)

        def rate(k: Array, L: Array, Q: Array) -> Array:
            start = self._lyapunov(L, Q) @ total
            squares = self._lyapunov(L, start[:, :, None] * start[:, None, :])
            with np.errstate(all="ignore"):
                return np.asarray((start @ total) ** 2 / (2 * squares @ total @ total))

        return self._for_each(waves, rate)

    @functools.cached_property
    def _D(self) -> Linearised:
        return self._linearised_terms([each.diffusivity for each in self.equation.species])

    @functools.cached_property
    def _v(self) -> Linearised:
        return self._linearised_terms([each.speed for each in self.equation.species])

    @functools.cached_property
    def _flux(self) -> Linearised:
        return self._linearised(functools.partial(kinetics.fluxes, self.equation))

    def _linearised_terms(self, terms: list[Term | None]) -> Linearised:
        value = functools.partial(kinetics.uniform_value, self.equation)
        return self._linearised(
            lambda *state: np.array([value(t, *state) if t else 0.0 for t in terms])
        )

    def _linearised(self, function: Callable[[Array, Array], Array]) -> Linearised:
        """Central differences of a function of each species' ρ and G∗ρ."""
        rho, local, smoothed = self.densities, [], []
        for s, step in enumerate(1e-5 * np.maximum(rho, 1e-3 * rho.sum())):
            up, down = rho.copy(), rho.copy()
            up[s], down[s] = rho[s] + step, max(rho[s] - step, 0)
            local.append((function(up, rho) - function(down, rho)) / (up[s] - down[s]))
            smoothed.append((function(rho, up) - function(rho, down)) / (up[s] - down[s]))
        return Linearised(function(rho, rho), np.transpose(local), np.transpose(smoothed))

    def _for_each(self, waves: Waves, function: Callable[[Array, Array, Array], Array]) -> Array:
        """A function of k, L and Q, evaluated once for waves with the same |k| and transforms."""
        equation, k = self.equation, wavenumbers(waves)
        known = {each: _transform(each, waves).ravel() for each in equation.interactions}
        columns = np.column_stack([k.ravel(), *known.values()]).astype(np.float32)
        _, chosen, which = np.unique(columns, return_index=True, return_inverse=True, axis=0)
        functions = [equation.kernel, *(W for s in equation.species for W in s.pair_potentials)]
        G, *W = (known[f][chosen] if f else np.zeros(len(chosen)) for f in functions)
        pairs = np.transpose(W).reshape(len(chosen), *self.densities.shape * 2)
        distinct = k.ravel()[chosen]
        values = function(distinct, *self._matrices(distinct, G, pairs))
        return values[which.ravel()].reshape(k.shape + values.shape[1:])

    def _bare_matrix(self, k: Array) -> Array:
        return self._matrices(k, 0 * k, np.zeros(1), react=False)[0]

    def _matrices(self, k: Array, G: Array, W: Array, *, react: bool = True) -> tuple[Array, Array]:
        """L and Q for each k, from the transforms Ĝ[k] and Ŵ[k, species, other species]."""
        equation, rho, first = self.equation, self.densities, self._first
        L, Q = np.zeros((2, len(k), self.size, self.size))
        d, nu, flux = equation.grid.dimension, kinetics.stoichiometry(equation), self._flux
        among, k2, G = (slice(None), first[:, None], first), (k**2)[:, None, None], G[:, None, None]
        L[among] = -k2 * rho[:, None] * (self._D.local + G * self._D.smoothed + W)
        if equation.reactions and react:
            L[among] += nu @ (flux.local + G * flux.smoothed)
            Q[among] = equation.grid.volume * (nu * flux.value) @ nu.T
        # A particle that reacts away takes its heading with it.
        loss = np.divide(np.maximum(-nu, 0) @ flux.value, rho, out=0 * rho, where=rho > 0)
        for s, species in enumerate(equation.species):
            order = np.arange(self._sizes[s])
            own, higher = first[s] + order, order[1:]
            turning = species.constant("rotational_diffusivity") * order * (order + d - 2)
            turning += (species.constant("tumble_rate") + loss[s]) * (order > 0)
            flights = species.flight_rate(k**2)
            decay = (k**2 * self._D.value[s] + flights)[:, None] + turning
            L[:, own, own] -= decay
            Q[:, own, own] += 2 * rho[s] * equation.grid.volume * decay
            if species.speed:
                # Multiplying by cos θ couples each moment to the next, with these coefficients.
                links = (
                    higher / np.sqrt(4 * higher**2 - 1)
                    if d == 3
                    else np.where(higher == 1, d**-0.5, 0.5)
                )
                streaming = np.outer(k * self._v.value[s], links)
                L[:, own[1:], own[:-1]] += streaming
                L[:, own[:-1], own[1:]] -= streaming
                slopes = self._v.local[s] + G[:, 0] * self._v.smoothed[s]
                L[:, own[1], first] += (k * links[0] * rho[s])[:, None] * slopes
        return L, Q

    def _eigenvalues(self, L: Array) -> Array:
        """Each matrix's eigenvalues, with real parts that are mere rounding set to 0."""
        values = np.linalg.eigvals(np.nan_to_num(L))
        rounding = 1e-13 * np.abs(L[:, self._first]).max(axis=(1, 2))[:, None]
        values = np.where(np.abs(values.real) > rounding, values.real, 0) + 1j * values.imag
        return np.where(np.isfinite(np.abs(L).max(axis=(1, 2)))[:, None], values, np.nan)

    def _lyapunov(self, L: Array, Q: Array) -> Array:
        """The S with L·S + S·Lᵀ + Q = 0 for each wave; NaN where the wave does not decay."""
        from scipy.linalg import solve_continuous_lyapunov

        S = np.full(L.shape, np.nan)
        for index in np.flatnonzero(self._eigenvalues(L).real.max(axis=1) < 0):
            S[index] = solve_continuous_lyapunov(L[index], -Q[index])
        return S


class ClosedForm(UniformState):
    """The fast path for one species that drifts and diffuses: L = −k²·D_c(k), Q = 2k²·D·mass."""

    @property
    def diffusivities(self) -> Array:
        return np.array(self.equation.sole.uniform_response[:1])

    def scan(self, scale: float) -> Array:
        k = np.linspace(0, 8 * scale, 1000)
        k[0] = 1e-9 * k[1]  # A transform may have no value at 0.
        return k

    def free_diffusivity(self, k: Array) -> Array:
        return np.full(k.shape, self.diffusivities[0])

    def eigenvalue(self, waves: Waves) -> Array:
        collective = collective_diffusivity(self.equation, waves)
        return np.asarray(-np.square(wavenumbers(waves)) * collective)

    def softness(self, waves: Waves) -> Array:
        D, local, _ = self.equation.sole.uniform_response
        return _relative(collective_diffusivity(self.equation, waves), D + local, _MARGINAL * D)

    def partial_structure(self, N: int, waves: Waves) -> Array:
        collective = collective_diffusivity(self.equation, waves)
        stable = np.where(collective > 0, collective, np.nan)
        return np.asarray(self.equation.mass * self.diffusivities[0] / (N * stable))[
            ..., None, None
        ]

    def correlation_rate(self, waves: Waves) -> Array:
        rate = -self.eigenvalue(waves)
        return np.where(rate > 0, rate, np.nan)


def _relative(rate: Array, bare: Array | float, floor: Array | float) -> Array:
    """rate/max(|bare|, floor), or 1 for a wave that neither grows nor decays in either equation."""
    with np.errstate(all="ignore"):
        ratio = rate / np.maximum(np.maximum(np.abs(bare), floor), 1e-300)
    return np.where((rate == 0) & (bare == 0), 1.0, ratio)


def local_state(
    equation: Equation, place: Sequence[float], densities: Array
) -> UniformState | None:
    """The linear theory of a uniform patch with these densities, and the terms of this place.

    It leaves out walls and external forces, and so is only a guide to what patterns can form
    among them. None if another term is beyond `scope.LINEAR`.
    """
    there = equation.held(dict(zip(AXES, place, strict=False)))
    forces = ("external_potential", "drift", "convention")
    patch = replace(there, uses={key: there.uses[key] for key in there.uses if key not in forces})
    return UniformState(patch, densities) if scope.covers(scope.LINEAR, patch) else None


@functools.lru_cache(maxsize=16)
def uniform_state(equation: Equation) -> UniformState | None:
    """The equation's linear theory.

    None if a term is beyond `scope.LINEAR`, if there is no uniform steady state, or if the species
    have different drifts, under which a wave's growth depends on its direction.
    """
    if not (kinetics.has_rate_equations(equation) and scope.has_common_drift(equation)):
        return None
    if (densities := kinetics.steady_densities(equation)) is None:
        return None
    closed_form = len(equation.species) == 1 and scope.covers(scope.CLOSED_FORM, equation)
    return (ClosedForm if closed_form else UniformState)(equation, densities)
