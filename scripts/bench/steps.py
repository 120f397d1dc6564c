"""dt: auto beside the longest fixed step that is within 1% of an exact answer."""

import math
from collections.abc import Iterator

from dkrun.errors import Diverged
from scripts.bench.exact_problems import PROBLEMS, Outcome, Problem
from scripts.bench.measure import Row, times

TOLERANCE, MOST_STEPS = 0.01, 4


def _fewest_fixed_steps(problem: Problem, most: float) -> float | None:
    """Steps fall by √2 from `most`, down to one an output, for as long as they are within 1%.

    A fixed step gets two standard errors of noise in its favour. None if even `most` are too few.
    """
    config, fewest = problem.config, None
    intervals = config.output.samples - 1
    each = math.ceil(most / intervals)
    while True:
        try:
            found = problem.solve({"time.dt": config.time.end / (intervals * each)})
        except Diverged:
            return fewest
        if not _is_right(found):
            return fewest
        fewest, each = found.steps, min(round(each / 2**0.5), each - 1)
        if not each:
            return fewest


def _is_right(found: Outcome) -> bool:
    return abs(found.error) <= TOLERANCE + 2 * found.noise


def automatic_steps() -> Iterator[Row]:
    for problem in PROBLEMS:
        auto = problem.solve()
        fixed = _fewest_fixed_steps(problem, auto.steps)
        ratio = auto.steps / fixed if fixed else None
        yield Row(
            f"dt: auto, {problem.name}",
            f"{auto.steps:.0f} steps against {f'{fixed:.0f}' if fixed else 'more'}",
            times(ratio) if ratio else "< 1×",
            f"≤ {MOST_STEPS}×",
            _is_right(auto) and (ratio or 1) <= MOST_STEPS,
            f"off by {auto.error:+.2%}" + (f" ± {auto.noise:.2%}" if auto.noise else ""),
        )
