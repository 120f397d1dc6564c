"""How much an observable fluctuates, for `converge` to compare.

Fluctuations are deviations from the mean of all realizations at the same time. So a trend does not
count, and a batch may have a single realization.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from dkrun.numerics.buffers import Array

#: Changes below this share of an observable's size are rounding, as in a conserved mass.
_ROUNDING = 1e-9


def fluctuations(batches: Sequence[Array], size: float) -> Iterator[tuple[str, Array]]:
    """Each batch's variance, and its mean square change from one sample to the next.

    A batch has the axes (realization, time). `size` is the observable's ∫|f|·ρ dx.
    """
    values = np.array(batches)
    count = values.shape[0] * values.shape[1]
    deviations = values - values.mean(axis=(0, 1))
    floor = (_ROUNDING * max(size, np.abs(values).max())) ** 2
    for name, each in ("variance", deviations), ("mean square change", np.diff(deviations)):
        if each.size:
            squares = np.square(each).mean(axis=(1, 2)) * count / (count - 1)
            yield name, squares * (squares.mean() > floor)
