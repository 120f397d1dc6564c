"""The two halves of a pseudospectral step: one in real space, and one in Fourier space."""

import numpy as np

from dkrun.models.grid import Array
from dkrun.solvers.buffers import BLOCK
from dkrun.solvers.compiled import kernel
from dkrun.solvers.random import gaussians


@kernel
def form_fluxes(
    rho: Array,
    D: Array,
    slopes: Array,
    external: Array,
    held: Array,
    noise: Array,
    pair: bool,
    key: int,
    step: int,
    dt: float,
    particle: float,
    mean: float,
    part: int,
    lo: int,
    hi: int,
) -> None:
    """Turn `slopes`, which hold ∇W∗ρ if `pair`, into F = dt·ρ∇Φ + √(2Dρ⁺·dt·particle)·ξ.

    D has one value if it is constant.
    """
    xi, amplitude = noise[part, 0], noise[part, 1]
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
            if not pair:
                flux[:] = 0
            if external.size:
                slope = external[axis][start:]
                for i in range(n):
                    flux[i] += slope[i]
            if particle:
                gaussians(xi, key, step, axis, start, n)
            if held.size:
                earlier = held[axis][start:]
                for i in range(n):
                    half = np.float32(0.5) * amplitude[i] * xi[i]
                    flux[i] = dt * here[i] * flux[i] + mean * (half + earlier[i])
                    earlier[i] = half
            else:
                for i in range(n):
                    flux[i] = dt * here[i] * flux[i] + mean * (amplitude[i] * xi[i])


@kernel
def step_spectrum(
    spectrum: Array,
    spread: Array,
    fluxes: Array,
    k: Array,
    decay: Array,
    growth: Array,
    scratch: Array,
    dt: float,
    pade: float,
    part: int,
    lo: int,
    hi: int,
) -> None:
    """ρ̂ += M·(−dt·decay·spread + ik·F̂), with M = 1/(1 − z/2 + pade·z²) and z = dt·growth."""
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
