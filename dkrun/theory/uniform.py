"""The equation, linearised about its uniform steady state.

Small waves obey da/dt = L·a + noise of covariance Q/N, so they grow at the eigenvalues of L, and
S = N·s solves the Lyapunov equation L·S + S·L† + Q = 0. The amplitudes a are each species' density,
and for an active species also the moments of its heading along k, in orthonormal polynomials of
cos θ. The "bare" equation has no reactions and no interactions at a distance.

A drift b adds −ik·b to its species' diagonal of L. Where the drifts differ, L and S = N·⟨a·a†⟩ are
therefore complex, and depend on the direction of k.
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
from dkrun.theory.directions import Drifts, Wavevectors

#: Wavenumbers, wavevectors, or a grid, which stands for the half spectrum of its periodic axes.
Waves = Array | float | Wavevectors | Grid

#: How many moments of the heading are kept in 2D and 3D.
_MOMENTS = 14
#: Two decay rates that differ by less than this fraction count as the same.
SAME_RATE = 1e-6
#: A wave is near its threshold if it decays at less than this fraction of free particles' rate.
_MARGINAL = 1e-3
#: Waves are worked out in batches whose matrices have about this many entries.
_BATCH = 2**17
#: Up to this size, the Lyapunov equations of complex matrices are solved together.
_SMALL = 5


def wavenumbers(waves: Waves) -> Array:
    if isinstance(waves, Wavevectors):
        return np.asarray(np.linalg.norm(waves.components, axis=-1))
    return (
        waves.periodic_part.wavenumbers() if isinstance(waves, Grid) else np.asarray(waves, float)
    )


def _transform(function: Interaction, waves: Waves) -> Array:
    if isinstance(waves, Grid):
        return function.on_modes(waves.padded)
    return function.transform(wavenumbers(waves))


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
    """The linear theory about these densities. Each method gives a value for each wave.

    Where a wave's direction matters, a mere wavenumber stands for the least stable direction in
    `eigenvalue` and `softness`. The methods for fluctuations refuse it.
    """

    def __init__(self, equation: Equation, densities: Array) -> None:
        self.equation, self.densities = equation, densities
        self.drifts = Drifts(equation)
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

    def specifies(self, waves: Waves) -> bool:
        """Whether the waves have a direction, or need none."""
        return isinstance(waves, Grid | Wavevectors) or not self.drifts.anisotropic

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

        def leading(k: Array, L: Array, Q: Array, shifts: Array) -> Array:
            values = self._eigenvalues(L)
            top = np.take_along_axis(values, values.real.argmax(axis=1)[:, None], 1)[:, 0]
            frequency = np.where(np.abs(top.imag) > 1e-6 * np.abs(top), np.abs(top.imag), 0)
            return np.asarray(top.real + 1j * frequency)

        directed = self._directed(waves, lambda each: -self.eigenvalue(each).real)
        return self._for_each(directed, leading)

    def softness(self, waves: Waves) -> Array:
        """The slowest decay rate over that of the bare equation; negative where a wave grows.

        A mode that the bare equation has too is passed over, unless it grows, is near its
        threshold, or no other is left. The difference between two identical species is such a
        mode, and so are an immobile species and the heading of a particle that hardly swims.
        They would hide what the interactions do to the density.
        """

        def ratio(k: Array, L: Array, Q: Array, shifts: Array) -> Array:
            full, bare = self._eigenvalues(L), self._eigenvalues(self._bare_matrix(k, shifts))
            floor = _MARGINAL * k**2 * self.free_diffusivity(k)
            rows, (in_full, in_bare) = np.arange(len(k)), np.ones((2, *full.shape), bool)
            for mode, value in enumerate(bare.T):
                gaps = np.where(in_full, np.abs(full - value[:, None]), np.inf)
                twin = gaps.argmin(axis=1)
                # The frequency of a drift can dwarf the decay rate, and says nothing about it.
                size = value.real if self.drifts.rank else value
                same = gaps[rows, twin] <= SAME_RATE * np.abs(size)
                shared = same & ((value.real < -floor) | (size == 0))
                in_full[rows[shared], twin[shared]] = in_bare[shared, mode] = False
            all_shared = ~in_full.any(axis=1, keepdims=True)
            rate, bare_rate = (
                -np.where(kept | all_shared, values.real, -np.inf).max(axis=1)
                for kept, values in ((in_full, full), (in_bare, bare))
            )
            return _relative(rate, bare_rate, floor)

        return self._for_each(self._directed(waves, self.softness), ratio)

    def partial_structure(self, N: int, waves: Waves) -> Array:
        """⟨ρ̂_a·ρ̂_b*⟩, with two last axes for the species; NaN where the wave does not decay.

        It is complex if the species' drifts differ.
        """
        among = (slice(None), self._first[:, None], self._first)
        return self._for_each(waves, lambda k, L, Q, shifts: self._lyapunov(L, Q)[among]) / N

    def structure(self, N: int, waves: Waves) -> Array:
        """s(k) of the total density; NaN where the wave does not decay."""
        return np.asarray(self.partial_structure(N, waves).real.sum(axis=(-2, -1)))

    def correlation_rate(self, waves: Waves) -> Array:
        """The γ with ∫|F(k, τ)|² dτ = s(k)²/(2γ), where F is the total density's autocorrelation.

        For F = s·exp(−γτ) that is its decay rate. It is NaN where the wave does not decay.
        """
        total = np.isin(np.arange(self.size), self._first).astype(float)

        def rate(k: Array, L: Array, Q: Array, shifts: Array) -> Array:
            start = self._lyapunov(L, Q) @ total
            squares = self._lyapunov(L, start[:, :, None] * start[:, None, :].conj()).real
            with np.errstate(all="ignore"):
                return np.asarray((start.real @ total) ** 2 / (2 * squares @ total @ total))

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

    def _directed(self, waves: Waves, function: Callable[[Wavevectors], Array]) -> Waves:
        """The waves, each turned to where the function is lowest if it lacks a needed direction."""
        return waves if self.specifies(waves) else self.drifts.lowest(wavenumbers(waves), function)

    def _shifts(self, waves: Waves) -> Array:
        """k·b with the axes (wave, species). Where all share one drift, it has no columns."""
        if not self.drifts.rank:
            return np.zeros((wavenumbers(waves).size, 0))
        if isinstance(waves, Grid):
            waves = Wavevectors.of(waves)
        if isinstance(waves, Wavevectors):
            vectors = waves.components.reshape(-1, self.equation.grid.dimension)
        elif self.drifts.anisotropic:
            raise ValueError("with different drifts, a wavenumber alone does not specify a wave")
        else:
            vectors = wavenumbers(waves).reshape(-1, 1)
        return np.asarray(vectors @ self.drifts.velocities.T)

    def _for_each(
        self, waves: Waves, function: Callable[[Array, Array, Array, Array], Array]
    ) -> Array:
        """A function of |k|, L, Q and k·b, evaluated once for waves that have the same L."""
        equation, k, shifts = self.equation, wavenumbers(waves), self._shifts(waves)
        known = {each: _transform(each, waves).ravel() for each in equation.interactions}
        columns = np.column_stack([k.ravel(), *known.values(), shifts]).astype(np.float32)
        _, distinct, which = np.unique(columns, return_index=True, return_inverse=True, axis=0)
        functions = [equation.kernel, *(W for s in equation.species for W in s.pair_potentials)]

        def batch(chosen: Array) -> Array:
            G, *W = (known[f][chosen] if f else np.zeros(len(chosen)) for f in functions)
            pairs = np.transpose(W).reshape(len(chosen), *self.densities.shape * 2)
            own_k, own_shifts = k.ravel()[chosen], shifts[chosen]
            return function(own_k, *self._matrices(own_k, own_shifts, G, pairs), own_shifts)

        batches = np.array_split(distinct, 1 + len(distinct) * self.size**2 // _BATCH)
        values = np.concatenate([batch(chosen) for chosen in batches])
        return values[which.ravel()].reshape(k.shape + values.shape[1:])

    def _bare_matrix(self, k: Array, shifts: Array) -> Array:
        return self._matrices(k, shifts, 0 * k, np.zeros(1), react=False)[0]

    def _matrices(
        self, k: Array, shifts: Array, G: Array, W: Array, *, react: bool = True
    ) -> tuple[Array, Array]:
        """L and Q for each |k|, from k·b and the transforms Ĝ[k] and Ŵ[k, species, other]."""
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
        if self.drifts.rank:
            L = L - 1j * np.repeat(shifts, self._sizes, axis=1)[:, None] * np.eye(self.size)
        return L, Q

    def _eigenvalues(self, L: Array) -> Array:
        """Each matrix's eigenvalues, with real parts that are mere rounding set to 0."""
        values = np.linalg.eigvals(np.nan_to_num(L))
        rounding = 1e-13 * np.abs(L[:, self._first]).max(axis=(1, 2))[:, None]
        values = np.where(np.abs(values.real) > rounding, values.real, 0) + 1j * values.imag
        return np.where(np.isfinite(np.abs(L).max(axis=(1, 2)))[:, None], values, np.nan)

    def _lyapunov(self, L: Array, Q: Array) -> Array:
        """The S with L·S + S·L† + Q = 0 for each wave; NaN where the wave does not decay."""
        from scipy.linalg import solve_continuous_lyapunov

        S = np.full(L.shape, np.nan, L.dtype)
        stable, n = np.flatnonzero(self._eigenvalues(L).real.max(axis=1) < 0), self.size
        if self.drifts.rank and n <= _SMALL:  # Few waves share their L, so a loop would be slow.
            A, one = L[stable], np.eye(n)
            system = np.einsum("wac,bd->wabcd", A, one) + np.einsum("ac,wbd->wabcd", one, A.conj())
            found = np.linalg.solve(
                system.reshape(-1, n * n, n * n), -Q[stable].reshape(-1, n * n, 1)
            )
            S[stable] = found.reshape(-1, n, n)
            return S
        for index in stable:
            S[index] = solve_continuous_lyapunov(L[index], -Q[index].astype(L.dtype))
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

    None if a term is beyond `scope.LINEAR`, if the drifts have an `obstacle`, or if there is no
    uniform steady state.
    """
    if not kinetics.has_rate_equations(equation) or Drifts(equation).obstacle:
        return None
    if (densities := kinetics.steady_densities(equation)) is None:
        return None
    closed_form = len(equation.species) == 1 and scope.covers(scope.CLOSED_FORM, equation)
    return (ClosedForm if closed_form else UniformState)(equation, densities)
