import numpy as np
import pytest

from dkrun.numerics.fft import Transforms
from dkrun.numerics.grid import Grid


@pytest.mark.parametrize("shape", [[32], [5, 16], [9, 15], [500, 256], [4, 6, 16]])
def test_transforms_are_numpys_and_keep_their_input(shape):
    transforms = Transforms(Grid.torus(shape, [1.0] * len(shape)))
    fields, spectra, back = transforms.fields(2), transforms.spectra(2), transforms.fields(2)
    forward, inverse = transforms.forward(fields, spectra), transforms.inverse(spectra, back)
    fields[:] = given = np.random.default_rng(1).normal(size=fields.shape)
    forward()
    inverse()
    expected = [np.fft.rfftn(field.reshape(shape)).ravel() for field in given]
    np.testing.assert_allclose(spectra, expected, atol=1e-10)
    np.testing.assert_allclose(back / given.shape[1], given, atol=1e-13)
    np.testing.assert_array_equal(fields, given)
