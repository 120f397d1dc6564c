"""Small kernels on whole arrays."""

from dkrun.numerics.buffers import Array
from dkrun.numerics.compiled import float64_bits, float64_from_bits, inline, kernel, summed


@kernel
def largest(values: Array) -> float:
    """max|values|, or NaN if there is one. Compared as bits, the loop vectorises."""
    bits = 0
    for i in range(values.size):
        bits = max(bits, float64_bits(values[i]) & 0x7FFFFFFFFFFFFFFF)
    return float(float64_from_bits(bits))


@kernel
def total(values: Array) -> float:
    result = 0.0
    for i in range(values.size):
        result = summed(result, values[i])
    return result


@kernel
def dot(values: Array, weights: Array) -> float:
    result = 0.0
    for i in range(values.size):
        result = summed(result, values[i] * weights[i])
    return result


@inline
def add_to(target: Array, factor: float, values: Array) -> None:
    """target += factor·values, as far as the values go."""
    for i in range(values.size):
        target[i] += factor * values[i]


@kernel
def filter_spectrum(spectrum: Array, filters: Array, turned: int, out: Array) -> None:
    """out[row] = filters[row]·spectrum, times i for the first `turned` rows (derivatives)."""
    for row in range(len(filters)):
        factor, target = filters[row], out[row]
        if row < turned:
            for i in range(spectrum.size):
                target[i] = complex(-factor[i] * spectrum[i].imag, factor[i] * spectrum[i].real)
        else:
            for i in range(spectrum.size):
                target[i] = complex(factor[i] * spectrum[i].real, factor[i] * spectrum[i].imag)


@kernel
def mix_spectra(spectra: Array, filters: Array, links: Array, out: Array) -> None:
    """Each row of `links` is (target, source, turned): out[target] += filter·spectra[source].

    A turned one is multiplied by i, for a derivative. Links of one target follow each other.
    """
    for link in range(len(links)):
        factor, target, source = filters[link], out[links[link, 0]], spectra[links[link, 1]]
        if link == 0 or links[link, 0] != links[link - 1, 0]:
            filter_spectrum(source, filters[link : link + 1], links[link, 2], out[links[link, 0] :])
        elif links[link, 2]:
            for i in range(source.size):
                target[i] += complex(-factor[i] * source[i].imag, factor[i] * source[i].real)
        else:
            for i in range(source.size):
                target[i] += complex(factor[i] * source[i].real, factor[i] * source[i].imag)
