"""The named models, written out as a user would."""

import numpy as np
import pytest

from tests.systems import configure, custom, model_iii, model_iv, started

TWINS = [
    ({"name": "I"}, custom("0.1 + x"), "reflecting", 0.05),
    ({"name": "II", "n": 1.5}, custom("rho * sqrt(rho)"), "reflecting", 0.01),
    (model_iii(8, R=0.2), custom("rho_G^8", kernel="where(r < 0.2, 5, 0)"), "periodic", 0.02),
    (model_iv(0.07, R=0.2), custom("0.0028", pair_potential="exp(-125 * r^3)"), "periodic", 20),
]


@pytest.mark.parametrize(("named", "written", "boundary", "end"), TWINS)
@pytest.mark.parametrize("framework", ["deterministic", "dk", "lattice", "particles"])
def test_a_custom_twin_gives_the_same_run(named, written, boundary, end, framework):
    """With the same random numbers even the noisy runs agree, and so do their statistics."""
    finals = []
    for model in named, written:
        config = configure(
            model, [32, 32], boundary=boundary, N=30_000, initial={"perturbation": 0.2}
        )
        solver = started(config, framework)
        solver.advance(end if framework == "deterministic" else end / 200)
        finals.append(solver.positions() if framework == "particles" else solver.density())
    # The noise is in single precision, where rounding can fall either way.
    np.testing.assert_allclose(*finals, rtol=0, atol=1e-8 if framework == "deterministic" else 1e-5)
