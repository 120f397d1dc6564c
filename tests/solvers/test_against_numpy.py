"""Each field kernel against its formula in plain NumPy, with the same random numbers."""

import numpy as np
import pytest

from dkrun.numerics.random import gaussians
from tests.systems import configure, convolved, custom, model_iii, model_iv, started


def noise(solver, step, axis):
    out = np.zeros(2 * solver.grid.size + 64, np.float32)
    gaussians(out, solver.key, step, axis, 0, solver.grid.size)
    return out[: solver.grid.size].reshape(solver.grid.shape).astype(float)


def diffusivity_of(equation, rho):
    sensed = {"rho_G": convolved(equation.grid, equation.kernel, rho)} if equation.kernel else None
    return equation.sole.on_grid(equation.sole.diffusivity, sensed)


def begin(model, shape, **keys):
    density = np.random.default_rng(2).uniform(-0.1, 2, shape)
    solver = started(configure(model, shape, N=50_000, **keys), "dk", density)
    return solver, solver.density(), solver.dt


@pytest.mark.parametrize("boundary", ["periodic", "reflecting"])
@pytest.mark.parametrize("shape", [[37], [45, 51], [7, 13, 17], [500, 250]])
def test_finite_volumes(shape, boundary):
    model = custom("0.3 + rho", external_potential="sin(2*pi*x + 0.3)")
    solver, rho, dt = begin(model, shape, boundary=boundary, dt=1e-7)
    U, held = (
        solver.equation.sole.on_grid(solver.equation.sole.external_potential),
        [0.0] * len(shape),
    )
    for step in range(3):
        D, change = 0.3 + np.maximum(rho, 0), 0
        for axis, h in enumerate(solver.grid.spacing):
            rise = np.roll(U, -1, axis) - U + 1e-30
            a = dt / h**2 * rise / np.expm1(rise / D) * rho
            b = dt / h**2 * -rise / np.expm1(-rise / np.roll(D, -1, axis)) * np.roll(rho, -1, axis)
            half = np.sqrt(np.maximum(a + b, 0) / (50_000 * solver.grid.cell_volume)) / 2
            half *= noise(solver, step, axis)
            flux, held[axis] = a - b + half + held[axis], half
            if boundary == "reflecting":
                np.moveaxis(flux, axis, 0)[-1] = 0
            change += np.roll(flux, 1, axis) - flux
        rho = rho + change
    solver.advance(3 * dt)
    np.testing.assert_allclose(solver.density(), rho, atol=1e-6)


def test_the_published_finite_differences():
    solver, rho, dt = begin({"name": "II"}, [50], boundary="periodic", scheme="published", dt=1e-5)
    h = 1 / 50
    for step in range(3):
        u = np.maximum(rho, 0) * rho
        g = np.sqrt(dt / (50_000 * h) * 2 * u) * noise(solver, step, 0)
        rho = rho + dt * (np.roll(u, 1) - 2 * u + np.roll(u, -1)) / h**2
        rho += (np.roll(g, 1) - np.roll(g, -1)) / (2 * h)
    solver.advance(3 * dt)
    np.testing.assert_allclose(solver.density(), rho, atol=1e-12)


@pytest.mark.parametrize(
    ("model", "scheme", "dt"),
    [
        (model_iii(3), "published", 1e-6),
        (model_iv(0.07), "published", 1e-3),
        (model_iv(0.07), "spectral", 0.02),
    ],
)
def test_spectral_steps(model, scheme, dt):
    solver, rho, _ = begin(model, [45, 40], scheme=scheme, dt=dt)
    equation, grid = solver.equation, solver.grid
    k, slopes = grid.wavenumbers(), grid.derivative_wavevectors()
    W = equation.sole.pair_potential.transform(k) if equation.sole.pair_potential else 0
    for step in range(3):
        D = diffusivity_of(equation, rho)
        spectrum = np.fft.rfft2(rho)
        change = -dt * k**2 * np.fft.rfft2(D * rho)
        for axis, slope in enumerate(slopes):
            flux = dt * rho * np.fft.irfft2(1j * slope * W * spectrum, grid.shape)
            amplitude = np.sqrt(2 * D * np.maximum(rho, 0) * dt / (50_000 * grid.cell_volume))
            change += 1j * slope * np.fft.rfft2(flux + amplitude * noise(solver, step, axis))
        if scheme == "spectral":
            change /= 1 + dt / 2 * k**2 * (D.mean() + W)
        rho = np.fft.irfft2(spectrum + change, grid.shape)
    solver.advance(3 * dt)
    np.testing.assert_allclose(solver.density(), rho, atol=1e-6)


@pytest.mark.parametrize("shape", [[37], [2, 70], [45, 51], [7, 13, 17]])
@pytest.mark.usefixtures("single_steps")
def test_implicit_lines(shape):
    solver, rho, dt = begin(model_iii(6, R=0.2), shape)
    D = diffusivity_of(solver.equation, rho)
    for axis, (n, h) in enumerate(zip(shape, solver.grid.spacing, strict=True)):
        lines, diffusivity = (np.moveaxis(each, axis, -1).reshape(-1, n) for each in (rho, D))
        lanes, c = min(32, len(lines)), dt / h**2
        batch = -(-n * lanes // 64) * 64
        draws = np.zeros((-(-len(lines) // lanes), batch), np.float32)
        gaussians(draws.ravel(), solver.key, 0, axis, 0, draws.size)
        draws = draws[:, : n * lanes].reshape(-1, n, lanes).transpose(0, 2, 1).reshape(-1, n)
        u, ahead = diffusivity * lines, np.roll(np.eye(n), 1, axis=1)
        eta = np.sqrt(c * np.maximum(u + u @ ahead.T, 0) / (50_000 * solver.grid.cell_volume))
        eta *= draws[: len(lines)]
        half = c / 2 * (ahead + ahead.T - 2 * np.eye(n)) * diffusivity[:, None, :]
        known = (np.eye(n) + half) @ lines[..., None] + (eta @ ahead - eta)[..., None]
        stepped = np.linalg.solve(np.eye(n) - half, known)
        rho = np.moveaxis(stepped.reshape(np.moveaxis(rho, axis, -1).shape), -1, axis)
    solver.advance(dt)
    np.testing.assert_allclose(solver.density(), rho, atol=1e-10)
