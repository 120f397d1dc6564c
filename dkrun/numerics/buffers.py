"""The array types, and arrays laid out for vector instructions."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

Array = NDArray[Any]
#: Arrays by name: what states, measurements and checkpoints are made of.
Record = dict[str, Array]

#: Items per pass of a kernel, so that its temporaries stay in the nearest cache.
BLOCK = 1024
#: The length of a temporary. The excess keeps its rows from sharing cache sets.
ROW = BLOCK + 16
#: In an array of particles' ids, it stands for no particle, or for one whose id was not stored.
NO_ID = -1


def zeros(*shape: int, dtype: DTypeLike = np.float64) -> Array:
    """Zeros that start on a cache line. FFTW's choice of plan depends on that, too."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.zeros(size + 64, np.uint8)
    skip = -raw.ctypes.data % 64
    return raw[skip : skip + size].view(dtype).reshape(shape)


def stacked(parts: Sequence[Array], integer_fill: int = 0) -> Array:
    """Arrays end to end. Where their second axes differ, the shorter ones are padded.

    Real numbers are padded with NaN, and integers with `integer_fill`.
    """
    if len({part.shape[1:] for part in parts}) == 1:
        return np.concatenate(parts)
    longest = max(part.shape[1] for part in parts)
    fill = np.nan if parts[0].dtype.kind == "f" else integer_fill
    widths = (
        [(0, (longest - part.shape[1]) * (axis == 1)) for axis in range(part.ndim)]
        for part in parts
    )
    return np.concatenate(
        [np.pad(p, w, constant_values=fill) for p, w in zip(parts, widths, strict=True)]
    )
