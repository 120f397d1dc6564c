"""Small kernels on whole arrays."""

from dkrun.numerics.buffers import Array
from dkrun.numerics.compiled import float64_bits, float64_from_bits, kernel


@kernel
def largest(values: Array) -> float:
    """max|values|, or NaN if there is one. Compared as bits, the loop vectorises."""
    bits = 0
    for i in range(values.size):
        bits = max(bits, float64_bits(values[i]) & 0x7FFFFFFFFFFFFFFF)
    return float(float64_from_bits(bits))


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
