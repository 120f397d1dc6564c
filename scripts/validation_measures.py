"""The cells of the validation table: each a measurement with its uncertainty, as text."""

from collections.abc import Callable

import numpy as np

from dkrun.analysis.transitions import Branch, find_branches, loop_width
from dkrun.models.building import build_equation
from dkrun.models.family import families
from dkrun.numerics.buffers import Array
from dkrun.observables.effective_diffusivity import effective_diffusivity
from dkrun.observables.front import fit_front, front_position
from dkrun.storage.result import Result, Series
from dkrun.theory import exact
from dkrun.theory.threshold import find_threshold

NOT_RUN = "not run"
Batches = list[Series]


def pooled(how: Callable[[Batches], str], framework: str, N: int) -> Callable[[Result], str]:
    """A measurement on the independent batches of a sweep over N and seeds, if all are complete."""

    def cell(result: Result) -> str:
        found = result.select(framework=framework, values={"N": N})
        unfinished = [series.status for series in found if series.status != "complete"]
        return NOT_RUN if not found else unfinished[0] if unfinished else how(found)

    return cell


def with_error(estimate: Callable[[Array], float], data: Array, digits: int) -> str:
    """An estimate from batches along the first axis, with its bootstrap standard error."""
    draws = np.random.default_rng(0).integers(len(data), size=(200, len(data)))
    error = np.std([estimate(data[draw]) for draw in draws]) * np.sqrt(len(data) / (len(data) - 1))
    return f"{estimate(data):.{digits}f} ± {np.ceil(error * 10**digits) / 10**digits:.{digits}f}"


def mean_deviation(batches: Batches) -> str:
    mean = np.mean([series["mean_density"] for series in batches], axis=0)
    ratio = mean / exact.steady_profile(build_equation(batches[0].config))
    return f"{np.sqrt(np.mean((ratio - 1) ** 2)):.1%}"


def variance_ratio(batches: Batches) -> str:
    """About the exact mean, as a short run's own mean takes up some of the variance."""
    config = batches[0].config
    equation = build_equation(config)
    mean = exact.steady_profile(equation)
    squares = [s["density_variance"] + (s["mean_density"] - mean) ** 2 for s in batches]
    return with_error(np.mean, squares / exact.cell_variance(equation, config.N, mean), 3)


def _fronts(series: Series, profiles: Array) -> Array:
    grid, threshold = build_equation(series.config).grid, series.config.output.front_threshold
    return front_position(profiles.mean(axis=0), grid, threshold)


def front_exponent(batches: Batches) -> str:
    first = batches[0]
    time = first["snapshot_time"]

    def exponent(profiles: Array) -> float:
        return fit_front(time, _fronts(first, profiles)).exponent

    if first.framework == "deterministic":
        return f"{exponent(first['density'][None]):.3f}"
    return with_error(exponent, np.array([series["ensemble_mean"] for series in batches]), 3)


def front_advance(result: Result, framework: str, N: int) -> str:
    """The lead over the deterministic front, of the same scheme and grid."""

    def lead(batches: Batches) -> str:
        twin = result.select(framework="deterministic")[0]
        behind = _fronts(twin, twin.frame("density", -1)[None])
        finals = np.array([series.frame("ensemble_mean", -1) for series in batches])
        return with_error(lambda profiles: float(_fronts(twin, profiles) - behind), finals, 3)

    return pooled(lead, framework, N)(result)


def diffusivity(batches: Batches) -> str:
    """Each batch's variance is unbiased, so their mean is too."""

    def estimate(moments: Array) -> float:
        return effective_diffusivity(*moments.mean(axis=0))

    names = "ensemble_mean", "ensemble_variance"
    return with_error(estimate, np.array([[s.frame(n, -1) for n in names] for s in batches]), 4)


def spacing(result: Result) -> str:
    return f"{result.config.grid.length[0] / result.config.grid.shape[0]:.3g}"


def threshold(result: Result) -> str:
    found = find_threshold(families(result.config))
    return f"{found.infinite:.5g}; in the box {found.box:.5g}" if found else "none"


def transition(result: Result, framework: str, N: int | None) -> str:
    branch = _branch(result, framework, N)
    if branch is None:
        return NOT_RUN
    if not branch.states:
        return "no point finished"
    if brackets := branch.brackets:
        text = "; ".join(f"{low.value:g} to {high.value:g}" for low, high, _ in brackets)
    else:
        first, last = branch.states[0], branch.states[-1]
        text = f"none: {first.phase} from {first.value:g} to {last.value:g}"
    missing = f", {len(branch.missing)} failed or unfinished" if branch.missing else ""
    return f"{text} (t ≤ {result.config.time.end:g}{_drift(branch)}{missing})"


def loop(fresh: Result, up: Result, framework: str, N: int | None) -> str:
    lower, upper = _branch(fresh, framework, N), _branch(up, framework, N)
    if lower is None or upper is None:
        return NOT_RUN
    width = loop_width(lower.brackets, upper.brackets)
    if width is None:
        return "unknown: a branch has no transition in range"
    return f"{width[0]:.3f} to {width[1]:.3f}{_drift(lower) or _drift(upper)}"


def waiting_time(series: Series) -> str:
    attrs = series.attrs
    if series.status != "complete":
        return series.status
    count = f"{attrs['passed']} of {series.config.realizations} by t = {series.config.time.end:g}"
    if "first_passage_time" not in attrs:
        return count
    return f"{attrs['first_passage_time']:.3g} ± {attrs['first_passage_time_error']:.2g} ({count})"


def _branch(result: Result, framework: str, N: int | None) -> Branch | None:
    """The framework's branch at this N; without noise, at any."""
    for branch in find_branches(result):
        own = dict(branch.others).get("N", result.config.N)
        if branch.framework == framework and N in (None, own):
            return branch
    return None


def _drift(branch: Branch) -> str:
    ends = [state for low, high, _ in branch.brackets for state in (low, high)]
    return ", drifting" if any(state.drifting for state in ends) else ""
