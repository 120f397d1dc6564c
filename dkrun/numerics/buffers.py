"""The array types, and arrays laid out for vector instructions."""

import math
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


def zeros(*shape: int, dtype: DTypeLike = np.float64) -> Array:
    """Zeros that start on a cache line. FFTW's choice of plan depends on that, too."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.zeros(size + 64, np.uint8)
    skip = -raw.ctypes.data % 64
    return raw[skip : skip + size].view(dtype).reshape(shape)
