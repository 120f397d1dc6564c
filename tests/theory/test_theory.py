import numpy as np
import pytest
from scipy import integrate, special

from dkrun.errors import InputError
from dkrun.models.building import build_equation
from dkrun.models.family import families
from dkrun.numerics.grid import Grid
from dkrun.numerics.shells import Shells
from dkrun.starts.profiles import initial_state
from dkrun.theory import exact as theory
from dkrun.theory.linear import pattern_wavelength
from dkrun.theory.threshold import find_threshold
from tests.systems import configure, custom, model_iii, model_iv, structure_of


@pytest.mark.parametrize(
    ("model", "infinite", "box", "q", "above"),
    [(model_iii(6), 7.5598, 7.5676, 5.136, True), (model_iv(0.1), 0.08234, 0.08217, 4.975, False)],
)
def test_the_thresholds_of_the_paper(model, infinite, box, q, above):
    config = configure(model, [100, 100])
    found = find_threshold(families(config))
    assert (found.infinite, found.box) == pytest.approx((infinite, box), rel=1e-4)
    assert found.wavenumber * 0.1 == pytest.approx(q, abs=1e-3)
    assert found.unstable_above == above
    assert pattern_wavelength(build_equation(config)) == pytest.approx(
        2 * np.pi * 0.1 / q, rel=1e-3
    )


def test_the_threshold_of_an_attraction():
    model = custom(pair_potential="-eps * exp(-(r/R)**2)", parameters={"eps": 3, "R": 0.1})
    found = find_threshold(families(configure(model, [64, 64])))
    critical = 1 / (np.pi * 0.1**2)
    assert found.key == "model.parameters.eps"
    assert found.infinite == pytest.approx(critical)
    assert found.box == pytest.approx(critical * np.exp((2 * np.pi * 0.1) ** 2 / 4))


@pytest.mark.parametrize("model", [{"name": "I"}, {"name": "II"}, model_iv(0.1, alpha=2)])
def test_no_threshold_is_invented(model):
    assert find_threshold(families(configure(model, [64, 64]))) is None


@pytest.mark.parametrize("d", [1, 2, 3])
def test_transforms_are_exact(d):
    k = np.linspace(1e-3, 300, 500)

    def transform(kernel):
        return build_equation(configure(custom("rho_G", kernel=kernel), [8] * d)).kernel.transform(
            k
        )

    def ball(q, nu):
        return special.gamma(nu + 1) * special.jv(nu, q) * (2 / q) ** nu

    np.testing.assert_allclose(transform("exp(-(r/0.1)**2)"), np.exp(-(k**2) / 400), atol=1e-10)
    np.testing.assert_allclose(transform("r < 0.123"), ball(0.123 * k, d / 2), atol=1e-10)
    np.testing.assert_allclose(
        transform("max(1 - (r/0.2)**2, 0)"), ball(0.2 * k, d / 2 + 1), atol=1e-6
    )
    steps = (0.1**d * ball(0.1 * k, d / 2) + 0.2**d * ball(0.2 * k, d / 2)) / (0.1**d + 0.2**d)
    np.testing.assert_allclose(transform("(r < 0.1) + (r < 0.2)"), steps, atol=1e-10)


def test_barenblatt_is_the_parabola_of_the_paper():
    config, t = configure({"name": "II"}, [400], length=2), 0.01
    assert theory.barenblatt_front(build_equation(config), t) == pytest.approx((9 * t) ** (1 / 3))
    exact = [
        integrate.quad(
            lambda x: max((9 * t) ** (2 / 3) - (x - 1) ** 2, 0) / (12 * t), a, a + 0.005
        )[0]
        for a in np.arange(400) * 0.005
    ]
    np.testing.assert_allclose(
        theory.barenblatt(build_equation(config), t) * 0.005, exact, atol=1e-8
    )


@pytest.mark.parametrize("shape", [[31], [16, 21], [8, 9, 10]])
@pytest.mark.parametrize("kind", ["uniform", "gaussian", "barenblatt", "hexagonal", "steady"])
def test_initial_states_are_densities(kind, shape):
    model = {"barenblatt": {"name": "II", "n": 2}, "hexagonal": model_iv(0.1, R=0.4)}
    config = configure(
        model.get(kind, {"name": "I"}), shape, length=1.5, start=1e-9, initial={"kind": kind}
    )
    density = initial_state(config, "dk")["density"]
    assert density.shape == tuple(shape)
    assert density.min() >= 0
    assert density.mean() * 1.5 ** len(shape) == pytest.approx(1, abs=1e-14)


@pytest.mark.parametrize("kind", ["barenblatt", "steady"])
def test_an_initial_state_that_the_model_lacks_is_refused(kind):
    with pytest.raises(InputError, match=kind):
        initial_state(configure(model_iii(8), [32], initial={"kind": kind}), "dk")


@pytest.mark.parametrize(
    ("shape", "length"), [((33,), (2.0,)), ((12, 16), (1.0, 1.37)), ((5, 9, 7), (1.0, 1.0, 1.0))]
)
def test_the_structure_function_is_the_sum_that_defines_it(shape, length):
    grid, generator = Grid.torus(shape, length), np.random.default_rng(4)
    x, rho = generator.random((200, len(shape))) * length, generator.random(shape)
    axes = [2 * np.pi * np.fft.fftfreq(n, side / n) for n, side in zip(shape, length, strict=True)]
    k = np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, len(shape))
    shell = np.rint(np.linalg.norm(k, axis=1) * max(length) / (2 * np.pi))

    def by_shell(amplitude):
        return np.array([np.mean(abs(amplitude[shell == s]) ** 2) for s in np.unique(shell)[1:]])

    exact = by_shell(np.fft.fftn(rho).ravel() * grid.cell_volume)
    np.testing.assert_allclose(structure_of(grid, rho), exact, rtol=1e-12)
    found, exact = structure_of(grid, x), by_shell(np.exp(-1j * k @ x.T).mean(axis=1))
    # A Nyquist mode has two signs, which differ for particles and not for a field.
    nyquist = min(
        [np.pi / h for n, h in zip(shape, grid.spacing, strict=True) if n % 2 == 0] or [np.inf]
    )
    below = Shells(grid).k + np.pi < nyquist
    np.testing.assert_allclose(found[below], exact[below], atol=0.05 / 200)
    np.testing.assert_allclose(found[0], exact[0], rtol=2e-3)


def test_a_threshold_is_a_value_that_the_model_allows():
    assert find_threshold(families(configure(model_iii(0), [64, 64]))).infinite == pytest.approx(
        7.5598, rel=1e-4
    )


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_the_search_for_a_threshold_passes_over_a_diffusivity_that_overflows():
    """The mass does not move model III's threshold, but (𝒱·ρ_G)^p overflows at a large p."""
    found = find_threshold(families(configure(model_iii(0), [64, 64])), masses=(4.0,))
    assert found.infinite == pytest.approx(7.5598, rel=1e-4)
