"""What dkrun is timed against. Each is given the same equation, and its own best settings."""

import re
import subprocess
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import numpy as np
import pyfftw

from dkrun.config import Config
from dkrun.models.building import build_equation
from dkrun.numerics.buffers import Array
from scripts.bench.measure import MissingPeer, Timer, lammps_program, timer


def py_pde(model: str, cells: int, N: int, steps: int) -> Timer:
    """Euler-Maruyama steps of model I or II, with conserved noise on faces, in py-pde."""
    try:
        import pde
    except ImportError:
        raise MissingPeer("py-pde is not installed") from None
    grid = pde.CartesianGrid([[0, 1]], cells)
    h, local, fixed = 1 / cells, model == "II", 0.1 + grid.axes_coords[0]

    @numba.njit
    def spread(rho: Array) -> Array:
        return (np.maximum(rho, 0) if local else fixed) * rho

    class DeanKawasaki(pde.SDEBase):
        use_noise_variance, use_noise_realization = False, True

        def evolution_rate(self, state: Any, t: float = 0) -> Any:
            return pde.ScalarField(grid, spread(state.data)).laplace({"derivative": 0})

        def make_evolution_rate(self, state: Any, backend: Any) -> Callable[..., Array]:
            laplace = grid.make_operator("laplace", bc={"derivative": 0}, backend=backend)
            return lambda rho, t: laplace(spread(rho))

        def make_noise_realization(self, state: Any, backend: Any) -> Callable[..., Array]:
            def noise(rho: Array, t: float) -> Array:
                u, flux = spread(rho), np.zeros(cells + 1)
                amplitude = np.sqrt(np.maximum(u[1:] + u[:-1], 0) / (N * h))
                flux[1:-1] = amplitude * np.random.randn(cells - 1)
                return (flux[1:] - flux[:-1]) / h

            return noise

    state, dt = pde.ScalarField(grid, 1.0), 0.05 * h**2
    solver = pde.solvers.EulerSolver(DeanKawasaki(noise=1), backend="numba", adaptive=False)
    stepper = solver.make_stepper(state, dt)
    stepper(state, 0.0, steps * dt)
    if not (abs(state.data.mean() - 1) < 1e-9 and state.data.std() > 0.5 / np.sqrt(N * h)):
        raise RuntimeError("py-pde is not solving the conserved, noisy equation")
    return timer(lambda: stepper(state, 0.0, steps * dt), steps)


def bare_transforms(shape: tuple[int, ...], repeats: int) -> Timer:
    """Three inverse and two forward real transforms, planned with FFTW_MEASURE."""
    field = pyfftw.zeros_aligned(shape)
    spectrum = pyfftw.zeros_aligned((*shape[:-1], shape[-1] // 2 + 1), complex)
    axes = tuple(range(len(shape)))
    forward = pyfftw.FFTW(field, spectrum, axes).execute
    inverse = pyfftw.FFTW(spectrum, field, axes, "FFTW_BACKWARD").execute
    field[:], spectrum[:] = 0, 0
    calls = [inverse, inverse, inverse, forward, forward] * repeats
    return timer(lambda: [call() for call in calls], repeats)


def appendix(config: Config, dt: float, steps: int) -> Timer:
    """The paper's pseudospectral Euler step for model III or IV, in NumPy with complex FFTs."""
    equation, generator = build_equation(config), np.random.default_rng(1)
    grid, (function,) = equation.grid, equation.interactions
    axes = zip(grid.shape, grid.spacing, strict=True)
    kx, ky = np.meshgrid(*(2 * np.pi * np.fft.fftfreq(n, h) for n, h in axes), indexing="ij")
    k2, ikx, iky = kx**2 + ky**2, 1j * kx, 1j * ky
    transform = function.transform(np.sqrt(k2))
    scale = np.sqrt(2 * dt / ((config.N or 1) * grid.cell_volume))
    D0, power = equation.sole.uniform_response[0], getattr(config.model, "p", None)
    spectrum = np.fft.fft2(np.ones(grid.shape))

    def divergence(x: Array, y: Array) -> Array:
        return ikx * np.fft.fft2(x) + iky * np.fft.fft2(y)

    def run() -> None:
        nonlocal spectrum
        for _ in range(steps):
            rho, smoothed = np.fft.ifft2(spectrum).real, transform * spectrum
            if power is None:
                D = D0
                slopes = (np.fft.ifft2(ik * smoothed).real for ik in (ikx, iky))
                rate = divergence(*(rho * slope for slope in slopes)) - D * k2 * spectrum
            else:
                D = np.fft.ifft2(smoothed).real ** power
                rate = -k2 * np.fft.fft2(D * rho)
            amplitude = scale * np.sqrt(D * np.maximum(rho, 0))
            noise = divergence(*(amplitude * generator.standard_normal((2, *grid.shape))))
            spectrum = spectrum + dt * rate + noise

    return timer(run, steps)


def lammps(x: Array, R: float, directory: Path, steps: int) -> tuple[float, Array]:
    """Seconds per step for model IV's pair force, tabulated and cut at 2.2R, and those forces.

    The particles are held still, so that building the neighbour list is not counted.
    """
    program = lammps_program()
    r = np.linspace(1e-6, 2.3 * R, 1000)
    energy = np.exp(-((r / R) ** 3)) / len(x)
    table = np.column_stack([np.arange(1, 1001), r, energy, 3 * r**2 / R**3 * energy])
    np.savetxt(
        directory / "table", table, "%d %.12g %.12g %.12g", header="GEM\nN 1000\n", comments=""
    )
    box = "0 1 xlo xhi\n0 1 ylo yhi\n-0.5 0.5 zlo zhi"
    np.savetxt(
        directory / "atoms",
        np.column_stack([np.arange(1, len(x) + 1), x]),
        "%d 1 %.15g %.15g 0",
        header=f"particles\n\n{len(x)} atoms\n1 atom types\n{box}\n\nAtoms\n",
        comments="",
    )
    script = f"""units lj
dimension 2
read_data atoms
mass 1 1
pair_style table linear 2000
pair_coeff 1 1 table GEM {2.2 * R}
neighbor 0 bin
neigh_modify once yes one 10000 page 1000000
run {steps}
write_dump all custom forces fx fy modify sort id format float %.12g
"""
    (directory / "input").write_text(script)
    command = [program, "-in", "input", "-log", "none"]
    done = subprocess.run(command, cwd=directory, capture_output=True, text=True, check=True)
    (seconds,) = re.findall(r"Loop time of (\S+)", done.stdout)
    return float(seconds) / steps, np.loadtxt(directory / "forces", skiprows=9)
