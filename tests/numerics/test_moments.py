import numpy as np
import pytest

from dkrun.numerics.moments import Moments, Sums


def gather(samples):
    moments = Moments()
    for sample in samples:
        moments.add(sample)
    return moments


@pytest.mark.parametrize("cut", [0, 1, 17, 40])
def test_merged_halves_match_numpy_despite_a_large_offset(cut):
    samples = 1e6 + np.random.default_rng(1).normal(size=(40, 3, 2))
    moments = gather(samples[:cut])
    moments.merge(gather(samples[cut:]))
    assert moments.count == 40
    np.testing.assert_allclose(moments.mean, samples.mean(axis=0), rtol=1e-14)
    np.testing.assert_allclose(moments.variance, samples.var(axis=0, ddof=1), rtol=1e-8)


def test_one_sample_has_no_variance():
    moments = gather([[1.0, 2.0]])
    assert moments.mean.tolist() == [1.0, 2.0]
    assert np.isnan(moments.variance).tolist() == [True, True]


def test_arrays_handed_in_or_out_are_left_alone():
    sample = np.ones(2)
    first = gather([sample])
    copy = Moments(first.count, first.mean, first.m2)
    copy.add([3.0, 5.0])
    sample[:] = 9
    assert first.mean.tolist() == [1.0, 1.0]
    assert copy.mean.tolist() == [2.0, 3.0]


@pytest.mark.parametrize("shape", [(1,), (3,), (130, 70)])
def test_sums_are_accurate_and_do_not_depend_on_the_batches(shape):
    samples = 1e6 + np.random.default_rng(0).normal(size=(40, *shape))
    together, singly = Sums(), Sums()
    together.add(samples)
    for sample in samples:
        singly.add(sample[None])
    np.testing.assert_array_equal(together.record["sums"], singly.record["sums"])
    np.testing.assert_allclose(together.moments().mean, samples.mean(axis=0), rtol=1e-14)
    np.testing.assert_allclose(together.moments().variance, samples.var(axis=0, ddof=1), rtol=1e-12)
