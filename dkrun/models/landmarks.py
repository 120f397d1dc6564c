"""Points at which a formula may have a feature too small for any even sample to find."""

import functools
from collections.abc import Iterator

import numpy as np

from dkrun.formula.syntax import Call, Expression, names_in, parts_in
from dkrun.formula.term import values_of
from dkrun.numerics.buffers import Array
from dkrun.numerics.grid import AXES, Grid

_MOST = 24


@functools.lru_cache(maxsize=64)
def landmarks(expression: Expression, grid: Grid) -> Array:
    """The extremes of its parts of position alone, with a row for each axis of the box.

    The arguments of comparisons and exponentials count as parts. So the centres of the disc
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


def spots(formula: Expression, grid: Grid) -> Array:
    """The landmarks of a formula of position that lie on a feature under 1/25 of the box wide.

    Poles and isolated zeros are left out, which differ from even their nearest surroundings.
    """
    marks = landmarks(formula, grid)
    low, side = (np.reshape(each, (-1, 1, 1)) for each in (grid.corner, grid.length))
    ways = np.hstack([np.eye(grid.dimension), -np.eye(grid.dimension)])[:, None]

    def contrast(share: float) -> Array:
        around = np.clip(
            marks[..., None] + share * side * ways, low + 1e-6 * side, low + side * (1 - 1e-6)
        )
        here, beside = (
            values_of(formula, dict(zip(AXES, at, strict=False)))
            for at in (marks[..., None], around)
        )
        with np.errstate(all="ignore"):
            return np.asarray(
                np.max(np.abs(beside - here) / (np.abs(beside) + np.abs(here) + 1e-300), axis=1)
            )

    return marks[:, (contrast(1e-4) < 0.1) & (contrast(0.02) > 0.05)]


def _arguments(expression: Expression) -> Iterator[Expression]:
    if isinstance(expression, Call):
        for argument in expression.arguments:
            if expression.operation in ("exp", "lt", "le", "gt", "ge") and isinstance(
                argument, Call
            ):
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
