"""The two halves of a pseudospectral step: one in real space, and one in Fourier space."""

from typing import NamedTuple

import numpy as np

from dkrun.numerics.buffers import BLOCK, Array
from dkrun.numerics.compiled import kernel
from dkrun.numerics.random import gaussians
from dkrun.numerics.streams import DIFFUSION


class Fluxes(NamedTuple):
    """Flat real fields; those that have components have a row for each axis."""

    rho: Array
    #: One value if it is constant.
    D: Array
    #: Where F goes. With a pair potential it holds ∇W∗ρ before that.
    slopes: Array
    has_pair_potential: bool
    has_external_potential: bool
    #: ∇U.
    external: Array
    holds_noise: bool
    #: Half of the last step's noise, in units of `mean`.
    held: Array
    #: Room for ξ and its amplitude, for each part.
    noise: Array
    #: 1/(N·V), which is 0 without noise, and the mean density.
    particle: float
    mean: float


class Modes(NamedTuple):
    """Flat half spectra."""

    spectrum: Array
    #: (Dρ)^, or ρ̂ itself where D is constant.
    spread: Array
    #: F̂, and the components of k, with a row for each axis.
    fluxes: Array
    k: Array
    decay: Array
    growth: Array
    #: Room for the change's real and imaginary parts, for each part.
    scratch: Array
    pade: float


@kernel
def form_fluxes(
    fields: Fluxes, key: int, step: int, dt: float, part: int, lo: int, hi: int
) -> None:
    """F = dt·ρ∇Φ + √(2Dρ⁺·dt·particle)·ξ."""
    rho, D, slopes, particle, mean = (
        fields.rho,
        fields.D,
        fields.slopes,
        fields.particle,
        fields.mean,
    )
    xi, amplitude = fields.noise[part, 0], fields.noise[part, 1]
    variance = 2 * dt * particle / mean**2
    for start in range(lo, hi, BLOCK):
        n, here = min(BLOCK, hi - start), rho[start:]
        if particle and D.size == 1:
            scale = variance * D[0]
            for i in range(n):
                amplitude[i] = np.sqrt(np.float32(max(scale * here[i], 0.0)))
        elif particle:
            local = D[start:]
            for i in range(n):
                amplitude[i] = np.sqrt(np.float32(max(variance * local[i] * here[i], 0.0)))
        for axis in range(len(slopes)):
            flux = slopes[axis][start : start + n]
            if not fields.has_pair_potential:
                flux[:] = 0
            if fields.has_external_potential:
                slope = fields.external[axis][start:]
                for i in range(n):
                    flux[i] += slope[i]
            if particle:
                gaussians(xi, key, step, DIFFUSION + axis, start, n)
            if fields.holds_noise:
                earlier = fields.held[axis][start:]
                for i in range(n):
                    half = np.float32(0.5) * amplitude[i] * xi[i]
                    flux[i] = dt * here[i] * flux[i] + mean * (half + earlier[i])
                    earlier[i] = half
            else:
                for i in range(n):
                    flux[i] = dt * here[i] * flux[i] + mean * (amplitude[i] * xi[i])


@kernel
def step_spectrum(modes: Modes, dt: float, part: int, lo: int, hi: int) -> None:
    """ρ̂ += M·(−dt·decay·spread + ik·F̂), with M = 1/(1 − z/2 + pade·z²) and z = dt·growth."""
    spectrum, spread, fluxes, k, decay, growth, scratch, pade = modes
    real, imag = scratch[part, 0], scratch[part, 1]
    for start in range(lo, hi, BLOCK):
        n, u, rate = min(BLOCK, hi - start), spread[start:], decay[start:]
        for i in range(n):
            real[i], imag[i] = -dt * rate[i] * u[i].real, -dt * rate[i] * u[i].imag
        for axis in range(len(k)):
            slope, flux = k[axis][start:], fluxes[axis][start:]
            for i in range(n):
                real[i] -= slope[i] * flux[i].imag
                imag[i] += slope[i] * flux[i].real
        rho, sigma = spectrum[start:], growth[start:]
        for i in range(n):
            z = dt * sigma[i]
            M = 1 / (1 + z * (pade * z - 0.5))
            rho[i] = complex(rho[i].real + M * real[i], rho[i].imag + M * imag[i])
