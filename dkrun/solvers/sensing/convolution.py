"""Convolutions by FFT, on whichever periodic grid holds the densities' spectra."""

import functools
from collections.abc import Callable, Iterable

import numpy as np

from dkrun.models.quantity import Quantity
from dkrun.numerics.buffers import Array
from dkrun.numerics.compiled import Entries
from dkrun.numerics.fft import Transforms
from dkrun.numerics.vectors import mix_spectra


class Convolutions:
    """A call fills a row of `fields` for each quantity, from `spectra`, which has one a species.

    `scaled` is applied to each kernel's transform, for the normalisation that those spectra need.
    """

    def __init__(
        self,
        quantities: Iterable[Quantity],
        transforms: Transforms,
        spectra: Array,
        fields: Array,
        scaled: Callable[[Array], Array] = np.asarray,
        room: Array | None = None,
    ) -> None:
        grid, links, filters = transforms.grid, [], []
        modes, slopes = functools.cache(lambda K: K.on_modes(grid)), grid.derivative_wavevectors()
        for row, (sources, kernels, axis) in enumerate(quantities):
            for source, K in zip(sources, kernels, strict=True):
                links.append((row, source, axis is not None))
                factor = modes(K) if axis is None else slopes[axis] * modes(K)
                filters.append(transforms.flat(scaled(factor)))
        products = transforms.spectra(len(fields)) if room is None else room
        links_array = np.array(links, np.int64).reshape(len(links), 3)
        filters_array = np.array(filters).reshape(len(links), transforms.modes)
        arguments = spectra, filters_array, links_array, products
        self._multiply = functools.partial(Entries().call, mix_spectra, *arguments)
        self._inverse = transforms.inverse(products, fields)

    def __call__(self) -> None:
        self._multiply()
        self._inverse()
