"""The pseudospectral method: products in real space, derivatives in Fourier space.

    ρ̂ ← ρ̂ + M(k)·[−k²·dt·(Dρ)^ + ik·F̂],    F = dt·ρ∇Φ + √(2Dρ⁺·dt/(N·V))·ξ

With constant D, M = 1/(1 − σ·dt/2), where σ(k) is the growth rate of the uniform state. That is
Crank-Nicolson for the diffusion and the linear part of the interaction, and gives that state its
exact s(k) at any dt. Without noise, M has one more Padé term. With variable D, M = 1 and half of
each step's noise is held back, as in finite volumes. The published scheme is plain Euler.
"""

import math
from collections.abc import Mapping

import numpy as np

from dkrun.models.equation import Equation
from dkrun.models.grid import Array
from dkrun.models.term import Term
from dkrun.solvers import clock, timescales
from dkrun.solvers.base import RUNAWAY, Settings, Solver
from dkrun.solvers.buffers import BLOCK, ROW, zeros
from dkrun.solvers.compiled import kernel
from dkrun.solvers.convolution import filter_spectrum
from dkrun.solvers.crew import Crew
from dkrun.solvers.diffusivity import largest, local_stiffening, on_cells
from dkrun.solvers.fft import Transforms
from dkrun.solvers.forces import external_force
from dkrun.solvers.program import evaluate
from dkrun.solvers.random import gaussians

#: dt: auto as a fraction of the explicit stability limit.
_SAFETY, _PUBLISHED_SAFETY = 0.8, 0.2
#: Crank-Nicolson may take this many explicit limits; beyond, the finest modes ring for long.
_IMPLICIT_REACH = 5.0
#: dt: auto as a fraction of the time of the pair interaction, of D/v², and of U's time.
_PAIR_STEP, _EULER_PAIR_STEP, _DRIFT_STEP, _EXTERNAL_STEP = 0.4, 0.05, 1.0, 0.02
#: Steps between looks at the state's stiffness, where D is constant.
_REVIEW = 32


@kernel
def _fluxes(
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
    """Turn `slopes`, which hold ∇W∗ρ if `pair`, into F. D has one value if it is constant."""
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
def _update(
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
    """The step in the module's formula; `decay` times `spread` is k²·(Dρ)^."""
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


class Spectral(Solver):
    """For periodic boxes. Model IV takes five real transforms a step."""

    def __init__(self, equation: Equation, settings: Settings) -> None:
        super().__init__(equation, settings)
        grid, d, pair = self.grid, self.grid.dimension, equation.pair_potential
        transforms = Transforms(grid, settings.threads)
        self._crew, self._mode_crew = (
            Crew(n, settings.threads) for n in (grid.size, transforms.modes)
        )
        self._constant = equation.constant_diffusivity
        self._implicit = self._constant and not settings.published
        self._has_flux = bool(equation.has_drift or settings.N)
        self._diffusivity = on_cells(equation)
        self._D0 = equation.uniform_response()[0]
        self._D = np.array([self._D0]) if self._constant else self._diffusivity.values

        # Row 0 is ρ, the next d rows hold ∇W∗ρ and then F, and the last holds ρ_G and then Dρ.
        spectra, fields = transforms.spectra(d + 2), transforms.fields(d + 2)
        self._spectrum, self._rho = spectra[0], fields[0]
        self._flux_spectra, self._flux = spectra[1:-1], fields[1:-1]
        self._spread, self._rho_G = (self._spectrum if self._constant else spectra[-1]), fields[-1]
        k = grid.wavenumbers()
        slopes = [transforms.flat(each) for each in grid.derivative_wavevectors()]
        filters = [each * transforms.flat(pair.transform(k)) for each in slopes] if pair else []
        self._turned = len(filters)
        filters += [transforms.flat(equation.kernel.transform(k))] if equation.kernel else []
        self._filters = np.array(filters).reshape(len(filters), transforms.modes)
        derived = slice(1 if pair else d + 1, d + 2 if equation.kernel else d + 1)
        self._derived = spectra[derived]
        self._density_to_real = transforms.inverse(spectra[:1], fields[:1])
        self._derived_to_real = transforms.inverse(spectra[derived], fields[derived])
        sent = slice(1 if self._has_flux else d + 1, d + 1 if self._constant else d + 2)
        self._to_spectral = transforms.forward(fields[sent], spectra[sent])
        self._density_to_spectral = transforms.forward(fields[:1], spectra[:1])

        self._k = np.array(slopes)[: d * self._has_flux] / grid.size
        self._decay = transforms.flat(k**2 * (self._D0 if self._constant else 1 / grid.size))
        growth = -(k**2) * equation.collective_diffusivity(k) if self._implicit else 0.0
        self._growth = transforms.flat(growth)
        self._scratch = zeros(self._mode_crew.parts, 2, ROW)
        self._fastest_mode = float(k.max()) ** 2 * timescales.kernel_stiffening(equation, k**2)
        self._pair_rate = timescales.PairRate(pair, transforms) if pair else None
        self._external_rate = timescales.external_rate(equation)
        self._kernel_rate = timescales.kernel_rate(equation)
        forces = (
            [external_force(equation, axis) for axis in range(d)]
            if equation.external_potential
            else []
        )
        self._external = -np.array([Term("", "", f)(**grid.coordinates()) for f in forces]).reshape(
            len(forces), grid.size
        )
        self._noise = zeros(self._crew.parts, 2, ROW, dtype=np.float32)
        self._particle = 1 / (settings.N * grid.cell_volume) if settings.N else 0.0
        holds = bool(settings.N) and not (self._constant or settings.published)
        self._held = zeros(d * holds, grid.size, dtype=np.float32)
        self._state |= {"spectrum": self._spectrum, "held": self._held}
        self._mean = 1 / grid.volume

    def density(self) -> Array:
        self._density_to_real()
        return np.array(self._rho.reshape(self.grid.shape))

    def _load(self, initial: Mapping[str, Array]) -> None:
        self._rho[:] = initial["density"].ravel() / self.grid.size
        self._density_to_spectral()

    def _measure(self) -> None:
        self._to_real()
        self._set_limits()

    def _step(self, until: float, last: int) -> None:
        state = self.clock
        step = int(state[clock.STEP])
        self._to_real()
        if not self._constant or step % _REVIEW == 0:
            self._set_limits()
            if state[clock.FAULT]:
                return
        dt = clock.next_step(state, until)
        if self._has_flux:
            fields = self._rho, self._D, self._flux, self._external, self._held, self._noise
            numbers = self.key, step, dt, self._particle, self._mean
            self._crew.each(_fluxes, *fields, bool(self._turned), *numbers)
        self._transform_products()
        spectra = self._spectrum, self._spread, self._flux_spectra
        tables = self._k, self._decay, self._growth, self._scratch
        self._mode_crew.each(_update, *spectra, *tables, dt, 0.0 if self._particle else 1 / 12)
        clock.tick(state, until, dt)
        if state[clock.TIME] == until and not self._bounded():
            state[clock.FAULT] = clock.NOT_FINITE

    def _to_real(self) -> None:
        """Set ρ, ∇W∗ρ, ρ_G and D from the spectrum."""
        self._density_to_real()
        filter_spectrum(self._spectrum, self._filters, self._turned, self._derived)
        self._derived_to_real()
        if not self._constant:
            program, fixed_parts, D, _ = self._diffusivity
            evaluate(program, fixed_parts, self._rho, self._rho_G, 1.0, D)

    def _transform_products(self) -> None:
        if not self._constant:
            np.multiply(self._D, self._rho, out=self._rho_G)
        self._to_spectral()

    def _bounded(self) -> bool:
        """No wave of a density is higher than its mean."""
        return largest(self._spectrum.view(np.float64)) < RUNAWAY * self._mean

    def _set_limits(self) -> None:
        state, time_for = self.clock, timescales.time_for
        top = clock.check_diffusivity(state, self._D)
        if not self._bounded():
            state[clock.FAULT] = clock.NOT_FINITE
        stiffening = local_stiffening(self._diffusivity, self._rho, self._rho_G)
        diffusion = self._fastest_mode * top * stiffening
        pair = self._pair_rate(self._spectrum) if self._pair_rate else 0.0
        if self._implicit:
            stable = time_for(2, pair)
            automatic = min(time_for(2 * _IMPLICIT_REACH, diffusion), time_for(_PAIR_STEP, pair))
        else:
            stable = time_for(2, diffusion + pair)
            safety = _PUBLISHED_SAFETY if self.settings.published else _SAFETY
            automatic = min(safety * stable, time_for(_EULER_PAIR_STEP, pair + self._kernel_rate))
        if self.equation.has_drift:
            # Explicit drift at speed v acts as a negative diffusivity v²·dt/2.
            slopes = (self._flux if self._turned else 0) + (
                self._external if self._external.size else 0
            )
            speed = math.sqrt(np.square(slopes).sum(axis=0).max())
            crossing = time_for(1, speed * math.sqrt(self._fastest_mode))
            balance = max(time_for(self._D0, speed**2), 0.01 * crossing)
            stable = min(stable, max(4 * balance, 2 * crossing))
            automatic = min(automatic, _DRIFT_STEP * balance)
            automatic = min(automatic, time_for(_EXTERNAL_STEP, self._external_rate))
        clock.set_limit(state, self.settings.dt or 0.0, automatic, stable)
