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
from dkrun.models.quantity import Quantity
from dkrun.numerics.buffers import ROW, Array, zeros
from dkrun.numerics.fft import Transforms
from dkrun.numerics.threads import Threads
from dkrun.numerics.vectors import largest
from dkrun.solvers.abilities import PAPER_TERMS, STEADY_TERMS, Abilities
from dkrun.solvers.base import RUNAWAY, Solver
from dkrun.solvers.discretisation.forces import MISSED_RISE, external_slopes, missed_rise
from dkrun.solvers.fields.spectral_kernels import Fluxes, Modes, form_fluxes, step_spectrum
from dkrun.solvers.sensing.cell_formula import cell_formula, refresh
from dkrun.solvers.sensing.convolution import Convolutions
from dkrun.solvers.sensing.stiffness import nudges_for, stiffening
from dkrun.solvers.sensing.table import SensedTable
from dkrun.solvers.settings import Settings
from dkrun.solvers.stepping import clock
from dkrun.solvers.stepping.bounds import Bounds
from dkrun.solvers.stepping.spectral_bounds import SpectralRule, steps_between_bounds
from dkrun.starts.sampling import Part
from dkrun.theory.linear import narrowest_cluster
from dkrun.theory.uniform import collective_diffusivity


class Spectral(Solver):
    """For periodic boxes. Model IV takes five real transforms a step."""

    abilities = Abilities(
        "spectral",
        dict.fromkeys(("dk", "deterministic"), ("auto", "spectral")),
        STEADY_TERMS,
        ("periodic",),
    )
    pointwise_forces = True
    grid_order, stored_as = None, "spectrum"
    _remedy = (
        "The spectral scheme does that where the density gets narrower than a cell. "
        "Use scheme: finite_volume, or a finer grid.shape"
    )
    #: Whether steps are Euler's, with neither an implicit part nor held noise.
    _euler = False

    @classmethod
    def suits(cls, equation: Equation, settings: Settings) -> bool:
        species = equation.sole
        if not (species.pair_potential and species.constant_diffusivity):
            return False
        resolved = narrowest_cluster(equation) >= max(equation.grid.spacing)
        return resolved and missed_rise(species) < MISSED_RISE

    @classmethod
    def step_order(cls, equation: Equation) -> float | None:
        return 1.0 if cls._euler else None

    @classmethod
    def holds_noise(cls, equation: Equation, settings: Settings) -> bool:
        return bool(settings.N) and not (equation.sole.constant_diffusivity or cls._euler)

    def __init__(self, equation: Equation, settings: Settings) -> None:
        super().__init__(equation, settings)
        self.species = equation.sole
        grid, d, pair = self.grid, self.grid.dimension, equation.sole.pair_potential
        transforms = Transforms(grid, settings.threads)
        self._threads, self._mode_threads = (
            Threads(n, settings.threads) for n in (grid.size, transforms.modes)
        )
        self._constant = equation.sole.constant_diffusivity
        self._implicit = self._constant and not self._euler
        self._has_flux = bool(equation.sole.has_drift or settings.N)
        D0 = equation.sole.uniform_response[0]
        self._plan(transforms)
        self._D = np.array([D0]) if self._constant else self._diffusivity.values

        k = grid.wavenumbers()
        slopes = [transforms.flat(each) for each in grid.derivative_wavevectors()]
        self._decay = transforms.flat(k**2 * (D0 if self._constant else 1 / grid.size))
        growth = -(k**2) * collective_diffusivity(equation, grid) if self._implicit else 0.0
        self._modes = Modes(
            spectrum=self._spectrum,
            spread=self._spread,
            fluxes=self._flux_spectra,
            k=np.array(slopes)[: d if self._has_flux else 0] / grid.size,
            decay=self._decay,
            growth=transforms.flat(growth),
            scratch=zeros(self._mode_threads.parts, 2, ROW),
            pade=0.0 if settings.N else 1 / 12,
        )
        self._rule = SpectralRule(
            equation, transforms, implicit=self._implicit, published=self._euler
        )
        self._mean = equation.mass / grid.volume
        self._fastest_growth = float(np.max(growth))
        holds = self.holds_noise(equation, settings)
        self._fluxes = Fluxes(
            rho=self._rho,
            D=self._D,
            slopes=self._flux,
            has_pair_potential=bool(pair),
            has_external_potential=bool(self.species.external_potential),
            external=external_slopes(self.species),
            holds_noise=holds,
            held=zeros(d if holds else 0, grid.size, dtype=np.float32),
            noise=zeros(self._threads.parts, 2, ROW, dtype=np.float32),
            particle=1 / (settings.N * grid.cell_volume) if settings.N else 0.0,
            mean=self._mean,
        )
        self._state["spectrum"] = self._spectrum
        if holds:
            self._state["held"] = self._fluxes.held

    def _plan(self, transforms: Transforms) -> None:
        """Lay out the fields and their transforms.

        The rows first hold the sensed quantities ρ, ∇W∗ρ and ρ_G. Within a step, the flux F then
        takes the place of ∇W∗ρ, and Dρ that of ρ_G.
        """
        equation, d = self.equation, self.grid.dimension
        spectra, fields = transforms.spectra(d + 2), transforms.fields(d + 2)
        self._spectrum, self._rho = spectra[0], fields[0]
        self._flux_spectra, self._flux = spectra[1:-1], fields[1:-1]
        self._spread, self._rho_G = (self._spectrum if self._constant else spectra[-1]), fields[-1]
        table = SensedTable(equation, Quantity((0,)), *map(self.species.pair_field, range(d)))
        D, smoothed = self.species.diffusivity.expression, table.smoothed_rows
        self._diffusivity = cell_formula(D, self.grid.coordinates(), fields, table)
        self._nudges = nudges_for(equation, 0, table, transforms.fields)
        self._density_to_real = transforms.inverse(spectra[:1], fields[:1])
        self._convolve = Convolutions(
            table.smoothed.values(),
            transforms,
            spectra[:1],
            fields[smoothed],
            room=spectra[smoothed],
        )
        sent = slice(1 if self._has_flux else d + 1, d + 1 if self._constant else d + 2)
        self._to_spectral = transforms.forward(fields[sent], spectra[sent])
        self._density_to_spectral = transforms.forward(fields[:1], spectra[:1])

    def density(self) -> Array:
        self._density_to_real()
        return np.array(self._rho.reshape(self.grid.shape))

    def _load(self, parts: Sequence[Part], initial: Mapping[str, Array]) -> None:
        self._rho[:] = parts[0].density.ravel() / self.grid.size
        self._density_to_spectral()

    def _step(self, until: float, last: int) -> None:
        state, step = self.clock, self.steps
        kept = steps_between_bounds(self._fastest_growth, self.dt) if self._constant else 1
        if step % kept:
            self._to_real()
        else:
            self._limit_step(until)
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
        self._convolve()
        if not self._constant:
            self._call(refresh, self._diffusivity, 0.0)

    def _transform_products(self) -> None:
        if not self._constant:
            np.multiply(self._D, self._rho, out=self._rho_G)
        self._to_spectral()

    def _bounded(self) -> bool:
        """Whether the spectrum is still that of a density, whose mean exceeds every amplitude."""
        return largest(self._spectrum.view(np.float64)) < RUNAWAY * self._mean

    def _bounds(self, until: float) -> tuple[Bounds, ...]:
        self._to_real()
        top = clock.check_diffusivity(self.clock, self._D)
        if not self._bounded():
            self.clock[clock.FAULT] = clock.NOT_FINITE
        top *= self._call(stiffening, self._diffusivity, self._nudges, 0.0)
        speed, fluxes = 0.0, self._fluxes
        if self.species.has_drift:
            slopes = (self._flux if fluxes.has_pair_potential else 0) + (
                fluxes.external if fluxes.has_external_potential else 0
            )
            speed = math.sqrt(np.square(slopes).sum(axis=0).max())
        return (self._rule.bounds(self._spectrum, top, speed),)


class PublishedSpectral(Spectral):
    """The paper's method for its nonlocal models."""

    abilities = Abilities(
        "published, spectral",
        dict.fromkeys(("dk", "deterministic"), ("published",)),
        PAPER_TERMS,
        ("periodic",),
    )
    takes_shot_noise = False
    _euler = True
