"""The general equation, linearised about its uniform steady state.

Small waves obey da/dt = L·a + noise of covariance Q/N, so they grow at the eigenvalues of L, and
S = N·s solves L·S + S·Lᵀ + Q = 0. The amplitudes a are each species' density, and for an active
one also the moments of its heading along k, in orthonormal polynomials of cos θ.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dkrun.formula.term import Term
from dkrun.models.equation import Equation
from dkrun.numerics.buffers import Array
from dkrun.theory import kinetics

#: How many moments of the heading are kept in 2D and 3D.
_MOMENTS = 14


class Response(NamedTuple):
    """Some values, and how they change with each species' density: (value, species)."""

    value: Array
    local: Array
    smoothed: Array


class UniformState:
    def __init__(self, equation: Equation, densities: Array) -> None:
        self.equation, self.densities = equation, densities
        everyone, d = equation.species, equation.grid.dimension
        self._D = self._response_of([each.diffusivity for each in everyone])
        self._v = self._response_of([each.speed for each in everyone])
        self._flux = self._response(functools.partial(kinetics.fluxes, equation))
        self._nu = kinetics.changes(equation)
        lost = np.maximum(-self._nu, 0) @ self._flux.value
        self._loss = np.divide(lost, densities, out=np.zeros(len(everyone)), where=densities > 0)
        sizes = [(2 if d == 1 else _MOMENTS) if each.speed else 1 for each in everyone]
        *first, self._size = np.cumsum([0, *sizes]).tolist()
        #: Where each species' density is among the amplitudes.
        self._first, self._sizes = np.array(first), sizes

    @property
    def mass(self) -> float:
        return float(self.densities.sum() * self.equation.grid.volume)

    def _response_of(self, terms: list[Term | None]) -> Response:
        value = functools.partial(kinetics.uniform_value, self.equation)
        return self._response(
            lambda *state: np.array([value(t, *state) if t else 0.0 for t in terms])
        )

    def _response(self, function: Callable[[Array, Array], Array]) -> Response:
        rho, local, smoothed = self.densities, [], []
        for s, step in enumerate(1e-5 * np.maximum(rho, 1e-3 * rho.sum())):
            up, down = rho.copy(), rho.copy()
            up[s], down[s] = rho[s] + step, max(rho[s] - step, 0)
            local.append((function(up, rho) - function(down, rho)) / (up[s] - down[s]))
            smoothed.append((function(rho, up) - function(rho, down)) / (up[s] - down[s]))
        return Response(function(rho, rho), np.transpose(local), np.transpose(smoothed))

    def free_rate(self, k: Array) -> Array:
        """Roughly how fast the particles' own motion damps a wave, averaged over the species."""
        total, d = k**2 * self._D.value.sum(), self.equation.grid.dimension
        for species, v in zip(self.equation.species, np.abs(self._v.value), strict=True):
            total = total + species.constant("levy.coefficient") * k ** species.constant(
                "levy.index"
            )
            total = total + (v * k) ** 2 / (d * species.turning_rate + d**0.5 * v * k + 1e-300)
        return np.asarray(total / len(self.densities))

    def matrices(self, k: Array, G: Array, W: Array, *, bare: bool = False) -> tuple[Array, Array]:
        """L and Q for each k, where the kernel's transform is G and the pair potentials' W.

        `bare` leaves out the reactions.
        """
        equation, rho, first = self.equation, self.densities, self._first
        L, Q = np.zeros((2, len(k), self._size, self._size))
        k2, G, d = (k**2)[:, None, None], G[:, None, None], equation.grid.dimension
        among = slice(None), first[:, None], first
        L[among] = -k2 * rho[:, None] * (self._D.local + G * self._D.smoothed + W)
        if equation.reactions and not bare:
            L[among] += self._nu @ (self._flux.local + G * self._flux.smoothed)
            Q[among] = equation.grid.volume * (self._nu * self._flux.value) @ self._nu.T
        for s, species in enumerate(equation.species):
            order = np.arange(self._sizes[s])
            own, higher = first[s] + order, order[1:]
            turning = species.constant("rotational_diffusivity") * order * (order + d - 2)
            turning += (species.constant("tumble_rate") + self._loss[s]) * (order > 0)
            flights = species.constant("levy.coefficient") * k ** species.constant("levy.index")
            decay = (k**2 * self._D.value[s] + flights)[:, None] + turning
            L[:, own, own] -= decay
            Q[:, own, own] += 2 * rho[s] * equation.grid.volume * decay
            if species.speed:
                links = (
                    higher / np.sqrt(4 * higher**2 - 1)
                    if d == 3
                    else np.where(higher == 1, d**-0.5, 0.5)
                )
                streaming = np.outer(k * self._v.value[s], links)
                L[:, own[1:], own[:-1]] += streaming
                L[:, own[:-1], own[1:]] -= streaming
                L[:, own[1], first] += (k * links[0] * rho[s])[:, None] * (
                    self._v.local[s] + G[:, 0] * self._v.smoothed[s]
                )
        return L, Q

    def leading(self, L: Array) -> Array:
        """The eigenvalue with the largest real part, free of rounding where a part is 0."""
        values = np.linalg.eigvals(np.nan_to_num(L))
        top = np.take_along_axis(values, values.real.argmax(axis=1)[:, None], 1)[:, 0]
        size = np.abs(L).max(axis=(1, 2))
        real = np.where(np.abs(top.real) > 1e-13 * size, top.real, 0)
        imag = np.where(np.abs(top.imag) > 1e-6 * np.abs(top), np.abs(top.imag), 0)
        return np.asarray(np.where(np.isfinite(size), real + 1j * imag, np.nan))

    def covariances(self, L: Array, Q: Array) -> Array:
        """S between the species' densities; NaN where a wave does not decay."""
        from scipy.linalg import solve_continuous_lyapunov

        S = np.full(L.shape, np.nan)
        for index in np.flatnonzero(self.leading(L).real < 0):
            S[index] = solve_continuous_lyapunov(L[index], -Q[index])
        return np.asarray(S[:, self._first[:, None], self._first])


@functools.lru_cache(maxsize=16)
def uniform_state(equation: Equation) -> UniformState | None:
    """None where there is none, or where species drift apart, which makes it anisotropic."""
    drifts = {tuple((a, b.expression) for a, b in each.drift.items()) for each in equation.species}
    if not equation.homogeneous or len(drifts) > 1:
        return None
    densities = kinetics.steady_densities(equation)
    return None if densities is None else UniformState(equation, densities)
