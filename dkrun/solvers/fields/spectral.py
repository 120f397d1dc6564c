"""The pseudospectral method: products in real space, derivatives in Fourier space.

    ρ̂ ← ρ̂ + M(k)·[−k²·dt·(Dρ)^ + ik·F̂],    F = dt·ρ∇Φ + √(2Dρ⁺·dt/(N·V))·ξ

With constant D, M = 1/(1 − σ·dt/2), where σ(k) is the growth rate of the uniform state. That is
Crank-Nicolson for the diffusion and the linear part of the interaction, and gives that state its
exact s(k) at any dt. Without noise, M has one more Padé term. With variable D, M = 1 and half of
each step's noise is held back, as in finite volumes. The published scheme is plain Euler.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from dkrun.models.equation import Equation
from dkrun.numerics.buffers import ROW, Array, zeros
from dkrun.numerics.fft import Transforms
from dkrun.numerics.threads import Threads
from dkrun.numerics.vectors import filter_spectrum, largest
from dkrun.solvers import clock, timescales
from dkrun.solvers.abilities import PAPER_TERMS, STEADY_TERMS, Abilities
from dkrun.solvers.base import RUNAWAY, Settings, Solver
from dkrun.solvers.fields.cell_formula import cell_formula, local_stiffening, refresh
from dkrun.solvers.fields.spectral_kernels import Fluxes, Modes, form_fluxes, step_spectrum
from dkrun.solvers.forces import MISSED_RISE, external_slopes, missed_rise
from dkrun.starts.sampling import Part
from dkrun.theory.linear import collective_diffusivity, narrowest_cluster

#: Crank-Nicolson may take this many explicit limits; beyond, the finest modes ring for long.
_IMPLICIT_REACH = 5.0
#: dt: auto as a fraction of the time of the pair interaction, of D/v², and of U's time.
_PAIR_STEP, _EULER_PAIR_STEP, _DRIFT_STEP, _EXTERNAL_STEP = 0.4, 0.05, 1.0, 0.02
#: The most steps between looks at the state's stiffness, where D is constant.
_REVIEW = 32


class Spectral(Solver):
    """For periodic boxes. Model IV takes five real transforms a step."""

    abilities = Abilities(
        "spectral",
        dict.fromkeys(("dk", "deterministic"), ("auto", "spectral")),
        STEADY_TERMS,
        ("periodic",),
    )
    pointwise_forces = True
    grid_order = None
    _remedy = (
        "The spectral scheme does that where the density gets narrower than a cell. "
        "Use scheme: finite_volume, or a finer grid.shape"
    )
    #: Whether steps are Euler's, with neither an implicit part nor held noise.
    _plain = False
    #: dt: auto as a fraction of the explicit stability limit.
    _safety = 0.8

    @classmethod
    def suits(cls, equation: Equation, settings: Settings) -> bool:
        species = equation.sole
        if not (species.pair_potential and species.constant_diffusivity):
            return False
        if settings.format_1:
            return True
        resolved = narrowest_cluster(equation) >= max(equation.grid.spacing)
        return resolved and missed_rise(species) < MISSED_RISE

    @classmethod
    def step_order(cls, equation: Equation) -> float | None:
        return 1.0 if cls._plain else None

    def __init__(self, equation: Equation, settings: Settings) -> None:
        super().__init__(equation, settings)
        self.species = equation.sole
        grid, d, pair = self.grid, self.grid.dimension, equation.sole.pair_potential
        transforms = Transforms(grid, settings.threads)
        self._threads, self._mode_threads = (
            Threads(n, settings.threads) for n in (grid.size, transforms.modes)
        )
        self._constant = equation.sole.constant_diffusivity
        self._implicit = self._constant and not self._plain
        self._has_flux = bool(equation.sole.has_drift or settings.N)
        self._D0 = equation.sole.uniform_response[0]
        self._plan(transforms)
        self._D = np.array([self._D0]) if self._constant else self._diffusivity.values

        k = grid.wavenumbers()
        slopes = [transforms.flat(each) for each in grid.derivative_wavevectors()]
        filters = [each * transforms.flat(pair.on_modes(grid)) for each in slopes] if pair else []
        self._turned = len(filters)
        filters += [transforms.flat(equation.kernel.on_modes(grid))] if equation.kernel else []
        self._filters = np.array(filters).reshape(len(filters), transforms.modes)
        self._decay = transforms.flat(k**2 * (self._D0 if self._constant else 1 / grid.size))
        growth = -(k**2) * collective_diffusivity(equation, grid) if self._implicit else 0.0
        self._modes = Modes(
            spectrum=self._spectrum,
            spread=self._spread,
            fluxes=self._flux_spectra,
            k=np.array(slopes)[: d * self._has_flux] / grid.size,
            decay=self._decay,
            growth=transforms.flat(growth),
            scratch=zeros(self._mode_threads.parts, 2, ROW),
            pade=0.0 if settings.N else 1 / 12,
        )
        self._fastest_mode = float(k.max()) ** 2 * timescales.kernel_stiffening(
            equation, self.species, k**2
        )
        self._pair_rate = timescales.PairRate(pair, transforms) if pair else None
        self._external_rate = timescales.external_rate(self.species)
        self._kernel_rate = timescales.kernel_rate(equation)
        self._mean = 1 / grid.volume
        self._fastest_growth = 0.0 if settings.format_1 else float(np.max(growth))
        holds = bool(settings.N) and not (self._constant or self._plain)
        self._fluxes = Fluxes(
            rho=self._rho,
            D=self._D,
            slopes=self._flux,
            has_pair_potential=bool(pair),
            has_external_potential=bool(self.species.external_potential),
            external=external_slopes(self.species),
            holds_noise=holds,
            held=zeros(d * holds, grid.size, dtype=np.float32),
            noise=zeros(self._threads.parts, 2, ROW, dtype=np.float32),
            particle=1 / (settings.N * grid.cell_volume) if settings.N else 0.0,
            mean=self._mean,
        )
        self._state["spectrum"] = self._spectrum
        if holds:
            self._state["held"] = self._fluxes.held

    def _plan(self, transforms: Transforms) -> None:
        """Row 0 is ρ; the next d hold ∇W∗ρ and then F; the last holds ρ_G and then Dρ."""
        equation, d = self.equation, self.grid.dimension
        spectra, fields = transforms.spectra(d + 2), transforms.fields(d + 2)
        self._spectrum, self._rho = spectra[0], fields[0]
        self._flux_spectra, self._flux = spectra[1:-1], fields[1:-1]
        self._spread, self._rho_G = (self._spectrum if self._constant else spectra[-1]), fields[-1]
        rows = {"rho": 0, "rho_G": d + 1} if equation.kernel else {"rho": 0}
        self._diffusivity = cell_formula(
            self.species.diffusivity.expression, self.grid.coordinates(), fields, rows
        )
        derived = slice(
            1 if equation.sole.pair_potential else d + 1, d + 2 if equation.kernel else d + 1
        )
        self._derived = spectra[derived]
        self._density_to_real = transforms.inverse(spectra[:1], fields[:1])
        self._derived_to_real = transforms.inverse(spectra[derived], fields[derived])
        sent = slice(1 if self._has_flux else d + 1, d + 1 if self._constant else d + 2)
        self._to_spectral = transforms.forward(fields[sent], spectra[sent])
        self._density_to_spectral = transforms.forward(fields[:1], spectra[:1])

    def density(self) -> Array:
        self._density_to_real()
        return np.array(self._rho.reshape(self.grid.shape))

    def _load(self, parts: Sequence[Part], initial: Mapping[str, Array]) -> None:
        self._rho[:] = parts[0].density.ravel() / self.grid.size
        self._density_to_spectral()

    def _measure(self) -> None:
        self._to_real()
        self._set_limits()

    def _step(self, until: float, last: int) -> None:
        state = self.clock
        step = int(state[clock.STEP])
        self._to_real()
        # An instability must not grow by more than two e-folds between two looks.
        folds = self._fastest_growth * float(state[clock.LIMIT])
        between = max(int(2 / folds), 1) if folds * _REVIEW > 2 else _REVIEW
        if not self._constant or step % between == 0:
            self._set_limits()
            if state[clock.FAULT]:
                return
        dt = clock.next_step(state, until)
        if self._has_flux:
            self._threads.each(form_fluxes, self._fluxes, self.key, step, dt)
        self._transform_products()
        self._mode_threads.each(step_spectrum, self._modes, dt)
        clock.tick(state, until, dt)
        if state[clock.TIME] == until and not self._bounded():
            state[clock.FAULT] = clock.NOT_FINITE

    def _to_real(self) -> None:
        """Set ρ, ∇W∗ρ, ρ_G and D from the spectrum."""
        self._density_to_real()
        filter_spectrum(self._spectrum, self._filters, self._turned, self._derived)
        self._derived_to_real()
        if not self._constant:
            self._call(refresh, self._diffusivity, 0.0)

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
        stiffening = local_stiffening(self._diffusivity, 0.0)
        diffusion = self._fastest_mode * top * stiffening
        pair = self._pair_rate(self._spectrum) if self._pair_rate else 0.0
        if self._implicit:
            stable = time_for(2, pair)
            automatic = min(time_for(2 * _IMPLICIT_REACH, diffusion), time_for(_PAIR_STEP, pair))
        else:
            stable = time_for(2, diffusion + pair)
            automatic = min(
                self._safety * stable, time_for(_EULER_PAIR_STEP, pair + self._kernel_rate)
            )
        if self.species.has_drift:
            # Explicit drift at speed v acts as a negative diffusivity v²·dt/2.
            slopes = (self._flux if self._turned else 0) + (
                self._fluxes.external if self.species.external_potential else 0
            )
            speed = math.sqrt(np.square(slopes).sum(axis=0).max())
            crossing = time_for(1, speed * math.sqrt(self._fastest_mode))
            balance = max(time_for(self._D0, speed**2), 0.01 * crossing)
            stable = min(stable, max(4 * balance, 2 * crossing))
            automatic = min(automatic, _DRIFT_STEP * balance)
            automatic = min(automatic, time_for(_EXTERNAL_STEP, self._external_rate))
        clock.set_limit(state, self.settings.dt or 0.0, automatic, stable)


class PublishedSpectral(Spectral):
    """The paper's method for its nonlocal models."""

    abilities = Abilities(
        "published, spectral",
        dict.fromkeys(("dk", "deterministic"), ("published",)),
        PAPER_TERMS,
        ("periodic",),
    )
    takes_shot_noise = False
    _plain = True
    _safety = 0.2
