import numpy as np
import pytest

from dkrun.runner.carry import WindowSums


@pytest.mark.parametrize("shape", [(1,), (3,), (130, 70)])
def test_window_sums_are_accurate_and_do_not_depend_on_the_batches(shape):
    samples = 1e6 + np.random.default_rng(0).normal(size=(40, *shape))
    together, singly = WindowSums(), WindowSums()
    together.add(samples)
    for sample in samples:
        singly.add(sample[None])
    np.testing.assert_array_equal(together.record["sums"], singly.record["sums"])
    np.testing.assert_allclose(together.moments().mean, samples.mean(axis=0), rtol=1e-14)
    np.testing.assert_allclose(together.moments().variance, samples.var(axis=0, ddof=1), rtol=1e-12)
