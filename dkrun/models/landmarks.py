"""Points at which a formula may have a feature too small for any even sample to find."""

import functools
from collections.abc import Iterable, Iterator

import numpy as np

from dkrun.formula.syntax import COMPARISONS, Call, Expression, calls_in, names_in, parts_in
from dkrun.formula.term import values_of
from dkrun.numerics.buffers import Array
from dkrun.numerics.grid import AXES, Grid

#: The most landmarks that are guessed from the arguments, beside those of the summands.
_MOST_GUESSES = 24
#: The finest detail that is looked for, as a share of the box.
FINEST = 2**-20
#: The operations that can cut a small feature out of a smooth argument.
_CUTTING = ("exp", "tanh", "max", "min", *COMPARISONS)

Point = dict[str, float]


@functools.lru_cache(maxsize=64)
def landmarks(expression: Expression, grid: Grid) -> Array:
    """The extremes of its parts of position alone, with a row for each axis of the box.

    The summands of a part and the arguments of `_CUTTING` operations count too. So the centres of
    the disc (x − a)² + (y − b)² < r² and of a Gaussian are found, however small they are. Parts
    along different axes are combined, and an axis that none of them uses is taken at its middle.
    """
    axes, middle = AXES[: grid.dimension], np.add(grid.corner, np.divide(grid.length, 2))
    parts = parts_in(expression, AXES)
    best = [at for part in parts for term in _summands(part) for at in _best_points(term, grid)]
    found = best + [
        _extreme(each, sign, grid)
        for part in parts
        for each in dict.fromkeys([*_arguments(part), part])
        for sign in (1, -1)
    ]
    whole = [at for at in found if at.keys() == names_in(expression) & set(AXES)]
    partial = [at for at in found if at not in whole][: 2 * _MOST_GUESSES]
    joined = [a | b for a in partial for b in partial if min(a) < min(b) and not a.keys() & b]
    points = (tuple(map(at.get, axes, middle)) for at in (*best, *whole, *joined, *partial))
    kept = list(dict.fromkeys(points))[: len(best) + _MOST_GUESSES]
    return np.array(kept).reshape(-1, grid.dimension).T


def spots(formula: Expression, grid: Grid, factor: float = 1.1) -> tuple[Array, Array]:
    """The landmarks of a formula of position, and how far from each it stays within a factor.

    Those distances are shares of the box. They are 0 on a pole, a jump or an isolated zero.
    """
    marks, shares = landmarks(formula, grid), FINEST * 2.0 ** np.arange(21)
    low, side = (np.reshape(each, (-1, 1, 1, 1)) for each in (grid.corner, grid.length))
    ways = np.hstack([np.eye(grid.dimension), -np.eye(grid.dimension)])[:, None, :, None]
    centres = marks[..., None, None]
    around = np.clip(centres + shares * side * ways, low + FINEST * side, low + side * (1 - FINEST))
    here, beside = _values(formula, centres), _values(formula, around)
    with np.errstate(all="ignore"):
        negligible = 1e-9 * np.abs(here[np.isfinite(here)]).max(initial=0)
        smaller = np.minimum(np.abs(beside), np.abs(here))
        alike = np.abs(beside - here) <= (factor - 1) * smaller + negligible
    return marks, np.append(0, shares)[np.cumprod(alike.all(axis=1), axis=1).sum(axis=1)]


def contrasts(formula: Expression, marks: Array, grid: Grid) -> Array:
    """How far a formula is from its median at each of these points, over its mean such distance."""
    everywhere = np.nan_to_num(values_of(formula, grid.scattered(1024)), posinf=0, neginf=0)
    usual = np.median(everywhere)
    with np.errstate(all="ignore"):
        return np.asarray(
            np.abs(_values(formula, marks) - usual) / np.abs(everywhere - usual).mean()
        )


def peaks(formulas: Iterable[Expression], grid: Grid) -> tuple[Array, Array]:
    """The peaks and dips that make up a good part of how the formulas vary, and their half widths.

    A coordinate on which a peak does not depend is NaN.
    """
    places, widths = [np.zeros((grid.dimension, 0))], [np.zeros(0)]
    for part in (part for formula in formulas for part in parts_in(formula, AXES)):
        marks, shares = spots(part, grid, 1.7)
        marks, shares = marks[:, shares > 0], shares[shares > 0]
        used = np.isin(AXES[: grid.dimension], list(names_in(part)))
        large = contrasts(part, marks, grid) * shares ** used.sum() > 0.1 ** used.sum()
        places.append(np.where(used[:, None], marks[:, large], np.nan))
        widths.append(shares[large] * np.array(grid.length)[used].min())
    return np.hstack(places), np.hstack(widths)


def _values(formula: Expression, points: Array) -> Array:
    return values_of(formula, dict(zip(AXES, points, strict=False)))


def _cuts(expression: Expression) -> Iterator[Call]:
    """Its `_CUTTING` operations that depend on position."""
    return filter(names_in, calls_in(expression, _CUTTING))


def _arguments(expression: Expression) -> list[Expression]:
    found = (argument for cut in _cuts(expression) for argument in cut.arguments)
    return [each for each in found if isinstance(each, Call) and names_in(each)]


def _summands(expression: Expression) -> Iterator[Expression]:
    """Those that have a `_CUTTING` operation, also within a sum that is scaled by a number."""
    if not (isinstance(expression, Call) and any(_cuts(expression))):
        return
    varying = [each for each in expression.arguments if names_in(each)]
    operation = expression.operation
    scaled = (operation == "mul" and len(varying) == 1) or (
        operation == "div" and not names_in(expression.arguments[1])
    )
    if scaled or operation in ("add", "sub"):
        for argument in varying:
            yield from _summands(argument)
    else:
        yield expression


def _best_points(term: Expression, grid: Grid) -> list[Point]:
    """Where a term is largest and least, among all combinations of likely coordinates.

    Those are the walls, the extremes of its arguments, and the middles between its thresholds.
    """
    extremes = [_extreme(each, sign, grid) for each in _arguments(term) for sign in (1, -1)]
    gaps = (Call("sub", cut.arguments) for cut in _cuts(term) if cut.operation in COMPARISONS)
    edges = [_extreme(Call("abs", (gap,)), -1, grid) for gap in gaps if len(names_in(gap)) == 1]
    likely = {}
    for x, low, side in zip(AXES, grid.corner, grid.length, strict=False):
        if x in names_in(term):
            walls = [low + FINEST * side, low + (1 - FINEST) * side]
            ends = np.unique([*walls, *(at[x] for at in edges if x in at)])
            found = [*(at[x] for at in extremes if x in at), *walls, *(ends[1:] + ends[:-1]) / 2]
            likely[x] = list(dict.fromkeys(found))[:64]
    points = dict(zip(likely, map(np.ravel, np.meshgrid(*likely.values())), strict=True))
    return [_best(term, sign, points) for sign in (1, -1)]


def _best(expression: Expression, sign: int, points: dict[str, Array]) -> Point:
    index = np.argmax(np.nan_to_num(sign * values_of(expression, points), nan=-np.inf))
    return {x: float(at[index]) for x, at in points.items()}


@functools.lru_cache(maxsize=1024)
def _extreme(expression: Expression, sign: int, grid: Grid) -> Point:
    """Where sign·expression is largest.

    A search in all directions at once can stall in a long box, so one along each axis follows.
    """
    axes = [x for x in AXES if x in names_in(expression)]
    best = {x: float(grid.scattered(1)[x][0]) for x in axes}
    for free in [axes, *([x] for x in axes if len(axes) > 1)]:
        best = _search(expression, sign, grid, best, free)
    return best


def _search(expression: Expression, sign: int, grid: Grid, best: Point, free: list[str]) -> Point:
    """Ever closer looks around the best point so far, along the `free` axes."""
    unit = Grid.torus(grid.shape, [1] * grid.dimension).scattered(512)
    tried, reach = grid.scattered(2**14), 2 / 2 ** (14 / len(free))
    for _ in range(9):
        count = tried["x"].size
        points = {
            x: np.append(at, tried[x] if x in free else np.full(count, at))
            for x, at in best.items()
        }
        best = _best(expression, sign, points)
        for x, low, side in zip(AXES, grid.corner, grid.length, strict=False):
            near = best.get(x, low) + (2 * unit[x] - 1) * reach * side
            tried[x] = np.clip(near, low + FINEST * side, low + (1 - FINEST) * side)
        reach /= 3
    return best
