"""Points at which a formula may have a feature too small for any even sample to find."""

import functools
from collections.abc import Iterable, Iterator

import numpy as np

from dkrun.formula.syntax import Call, Expression, names_in, parts_in
from dkrun.formula.term import values_of
from dkrun.numerics.buffers import Array
from dkrun.numerics.grid import AXES, Grid

_MOST = 24
#: The operations that can cut a small feature out of a smooth argument.
_CUTTING = ("exp", "tanh", "max", "min", "lt", "le", "gt", "ge")


@functools.lru_cache(maxsize=64)
def landmarks(expression: Expression, grid: Grid) -> Array:
    """The extremes of its parts of position alone, with a row for each axis of the box.

    The arguments of `_CUTTING` operations count as parts. So the centres of the disc
    (x − a)² + (y − b)² < r² and of a Gaussian are found, however small they are. Parts along
    different axes are combined, and an axis that none of them uses is taken at its middle.
    """
    axes, middle = AXES[: grid.dimension], np.add(grid.corner, np.divide(grid.length, 2))
    found: list[dict[str, float]] = []
    for part in parts_in(expression, AXES):
        for each in dict.fromkeys([*_arguments(part), part]):
            found += [_extreme(each, sign, grid) for sign in (1, -1)]
    whole = [at for at in found if at.keys() == names_in(expression) & set(AXES)]
    partial = [at for at in found if at not in whole]
    joined = [a | b for a in partial for b in partial if min(a) < min(b) and not a.keys() & b]
    points = (tuple(map(at.get, axes, middle)) for at in (*whole, *joined, *partial))
    return np.array(list(dict.fromkeys(points))[:_MOST]).reshape(-1, grid.dimension).T


def spots(formula: Expression, grid: Grid, factor: float = 1.1) -> tuple[Array, Array]:
    """The landmarks of a formula of position, and how far from each it stays within a factor.

    Those distances are shares of the box. A landmark for which even 1e-6 is too far is left out:
    it lies on a pole, a jump or an isolated zero.
    """
    marks, shares = landmarks(formula, grid), 0.5 ** np.arange(20, -1, -1)
    low, side = (np.reshape(each, (-1, 1, 1, 1)) for each in (grid.corner, grid.length))
    ways = np.hstack([np.eye(grid.dimension), -np.eye(grid.dimension)])[:, None, :, None]
    centres = marks[..., None, None]
    around = np.clip(centres + shares * side * ways, low + 1e-6 * side, low + side * (1 - 1e-6))
    here, beside = (
        values_of(formula, dict(zip(AXES, at, strict=False))) for at in (centres, around)
    )
    with np.errstate(all="ignore"):
        negligible = 1e-9 * np.abs(here[np.isfinite(here)]).max(initial=0)
        smaller = np.minimum(np.abs(beside), np.abs(here))
        alike = np.abs(beside - here) <= (factor - 1) * smaller + negligible
    flat = np.cumprod(alike.all(axis=1), axis=1).sum(axis=1)
    return marks[:, flat > 0], shares[flat[flat > 0] - 1]


def peaks(formulas: Iterable[Expression], grid: Grid) -> tuple[Array, Array]:
    """Where the formulas' parts of position are large, and about their half widths there.

    A coordinate on which a part does not depend is NaN.
    """
    places, widths = [np.zeros((grid.dimension, 0))], [np.zeros(0)]
    for part in (part for formula in formulas for part in parts_in(formula, AXES)):
        marks, shares = spots(part, grid, 1.7)
        sizes = np.abs(values_of(part, dict(zip(AXES, marks, strict=False))))
        large = sizes > 0.1 * sizes.max(initial=0)
        used = np.isin(AXES[: grid.dimension], list(names_in(part)))
        places.append(np.where(used[:, None], marks[:, large], np.nan))
        widths.append(shares[large] * np.array(grid.length)[used].min())
    return np.hstack(places), np.hstack(widths)


def _arguments(expression: Expression) -> Iterator[Expression]:
    if isinstance(expression, Call):
        for argument in expression.arguments:
            if expression.operation in _CUTTING and isinstance(argument, Call):
                yield argument
            yield from _arguments(argument)


def _extreme(expression: Expression, sign: int, grid: Grid) -> dict[str, float]:
    """Where sign·expression is largest, by ever closer looks around the best point so far."""
    axes = [(x, a) for a, x in enumerate(AXES) if x in names_in(expression)]
    first, unit = grid.scattered(2**14), Grid.torus(grid.shape, [1] * grid.dimension).scattered(512)
    points, reach = {x: first[x] for x, _ in axes}, 2 / 2 ** (14 / len(axes))
    for _ in range(8):
        best = int(np.argmax(np.nan_to_num(sign * values_of(expression, points), nan=-np.inf)))
        for x, a in axes:
            low, side, here = grid.corner[a], grid.length[a], points[x][best]
            near = here + (2 * unit[x] - 1) * reach * side
            points[x] = np.append(here, np.clip(near, low + 1e-6 * side, low + side * (1 - 1e-6)))
        reach /= 3
    return {x: float(points[x][0]) for x, _ in axes}
