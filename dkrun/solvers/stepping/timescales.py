"""The rates of an equation's own processes, from which the solvers choose dt: auto."""

import math

import numpy as np

from dkrun.models.equation import Equation, filled
from dkrun.models.interaction import Interaction
from dkrun.models.long_range import Spanning
from dkrun.models.species import Species
from dkrun.numerics.buffers import Array
from dkrun.numerics.fft import Transforms
from dkrun.numerics.grid import Grid
from dkrun.numerics.vectors import filter_spectrum, largest


def response(function: Interaction) -> Array:
    """k²·f̂(k), up to the scale of the function's patterns."""
    k = np.linspace(0, 1.2 * function.wavenumber, 64)
    return np.asarray(k**2 * function.transform(k))


def fastest_response(function: Interaction | None) -> float:
    return float(np.abs(response(function)).max()) if function else 0.0


def _kernel_responses(equation: Equation, species: Species) -> Array:
    """For each species r, ρ_r·∂D/∂(G∗ρ_r) of this species' D in the uniform state."""
    volume = equation.grid.volume
    uniform = [mass / volume for mass in filled(equation.masses, equation.walls, volume)]
    changes = equation.parts_of_variables(uniform, smoothed=True)
    return np.array([species.response(equation.uniform, each).mean() for each in changes])


def kernel_rate(equation: Equation) -> float:
    """How fast the dependence of D on ρ_G moves waves on the uniform state."""
    if equation.kernel is None:
        return 0.0
    strongest = max(np.abs(_kernel_responses(equation, each)).sum() for each in equation.species)
    return float(strongest) * fastest_response(equation.kernel)


def kernel_stiffening(equation: Equation, species: Species, laplacian: Array) -> float:
    """By what factor ρ_G raises the fastest decay rate of a scheme with this symbol for −∇²."""
    if equation.kernel is None or not (local := sum(species.uniform_response[:2])) > 0:
        return 1.0
    responses = _kernel_responses(equation, species) / local
    own, G = (
        responses[equation.species.index(species)],
        equation.kernel.transform(equation.grid.wavenumbers()),
    )
    coupling = own * G + (np.abs(responses).sum() - abs(own)) * np.abs(G)
    return max(float(np.max(laplacian * (1 + coupling)) / laplacian.max()), 1.0)


def flight_diffusivity(equation: Equation, species: Species) -> float:
    """The D that damps waves as a species' flights do, on the finest scale that matters."""
    k = max(
        (f.wavenumber for f in equation.interactions),
        default=8 * math.pi / min(equation.grid.length),
    )
    return float(species.flight_rate(k**2) / k**2)


def external_rate(species: Species) -> float:
    """The rate at which U moves mass: its curvature, or |∇U|²/D with Boltzmann's weight."""
    if species.external_potential is None:
        return 0.0
    U = species.on_grid(species.external_potential)
    D = max(species.uniform_response[0], 1e-3 * float(np.ptp(U)), 1e-300)
    slope, curvature = _derivatives(U, species.grid)
    return max(float(curvature.max()), float(np.max(slope**2 / D * np.exp((U.min() - U) / D))))


def _derivatives(field: Array, grid: Grid) -> tuple[Array, Array]:
    """|∇f| and the largest |∂²f| of any axis, by differences inside the box."""
    slopes = [np.gradient(field, h, axis=axis) for axis, h in enumerate(grid.spacing)]
    bends = [np.gradient(slopes[axis], h, axis=axis) for axis, h in enumerate(grid.spacing)]
    return np.sqrt(np.sum(np.square(slopes), axis=0)), np.max(np.abs(bends), axis=0)


def time_for(fraction: float, rate: float) -> float:
    """This fraction of 1/rate, which is unlimited where nothing happens."""
    return fraction / rate if rate > 0 else math.inf


class PairRate:
    """The fastest rate of the pair interaction in a given state. It rises as clusters form."""

    def __init__(
        self, potential: Interaction, transforms: Transforms, *, of_particles: bool = False
    ) -> None:
        k = transforms.grid.wavenumbers()
        # Collective modes feel the density over the range of W; one particle feels ∇²Φ.
        collective = fastest_response(potential) * np.exp(-((k * potential.radius) ** 2) / 8)
        curvature = k**2 * potential.on_modes(transforms.grid)
        if isinstance(potential, Spanning) and of_particles:
            # |∇²W|∗ρ bounds both rates, and follows only the distances that pairs have.
            collective = curvature = potential.curvature_on_modes(transforms.grid)
        self._filters = np.array([transforms.flat(collective), transforms.flat(curvature)])
        self._spectra, self._fields = transforms.spectra(2), transforms.fields(2)
        self._inverse = transforms.inverse(self._spectra, self._fields)

    def __call__(self, spectrum: Array, scale: float = 1.0) -> float:
        """The rate for the density whose Fourier coefficients are scale·spectrum."""
        filter_spectrum(spectrum, self._filters, 0, self._spectra)
        self._inverse()
        return scale * largest(self._fields.reshape(-1))
