"""The cells of the validation table: each a measurement with its uncertainty, as text."""

from collections.abc import Callable, Mapping

import numpy as np

from dkrun.analysis.transitions import Branch, find_branches, loop_width, pattern_level
from dkrun.models.equation import build_equation
from dkrun.models.family import families
from dkrun.observables.front import fit_front
from dkrun.storage.result import Result, Series
from dkrun.theory import exact as theory
from dkrun.theory.threshold import find_threshold

NOT_RUN = "not run"


def at(how: Callable[[Series], str], framework: str, N: int) -> Callable[[Result], str]:
    """A measurement on one series of a sweep over N, if that series is complete."""

    def cell(result: Result) -> str:
        found = result.select(framework=framework, values={"N": N})
        if not found:
            return NOT_RUN
        return how(found[0]) if found[0].status == "complete" else found[0].status

    return cell


def mean_deviation(series: Series) -> str:
    ratio = series["mean_density"] / theory.steady_profile(build_equation(series.config))
    return f"{np.sqrt(np.mean((ratio - 1) ** 2)):.1%}"


def variance_ratio(series: Series) -> str:
    equation = build_equation(series.config)
    exact = theory.cell_variance(equation, series.config.N, theory.steady_profile(equation))
    ratio = series["density_variance"] / exact
    return f"{ratio.mean():.3f} ± {ratio.std(ddof=1) / np.sqrt(ratio.size):.3f}"


def front_exponent(series: Series) -> str:
    law = fit_front(series["time"], series["front_position"])
    return f"{law.exponent:.3f} ± {max(law.error, 0.001):.3f}" if law else "no front"


def front_advance(result: Result, framework: str, N: int) -> str:
    """The lead over the deterministic front, of the same scheme and grid."""

    def lead(series: Series) -> str:
        def behind(twin: Series) -> str:
            advance = series.attrs["front_position"] - twin.attrs["front_position"]
            return f"{advance:.3f} ± {twin['x'][1] - twin['x'][0]:.3f}"

        return at(behind, "deterministic", N)(result)

    return at(lead, framework, N)(result)


def diffusivity(series: Series) -> str:
    """D̂ − 1 = Σm²v/Σm⁴, where each cell's v has the variance 2v²/(realizations − 1)."""
    mean, variance = (series.frame(f"ensemble_{name}", -1) for name in ("mean", "variance"))
    spread = np.sqrt(2 / (series.config.realizations - 1) * np.sum((mean**2 * variance) ** 2))
    return f"{series.attrs['effective_diffusivity']:.4f} ± {spread / np.sum(mean**4):.4f}"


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
        phase = "patterned" if first.patterned else "uniform"
        text = f"none: {phase} from {first.value:g} to {last.value:g}"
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


def waiting_times(result: Result, framework: str, N: int, values: Mapping[str, float]) -> str:
    """How many seeds formed a pattern, and when."""
    found = result.select(framework=framework, values=values)
    runs = [series for series in found if series.status == "complete" and series.config.N == N]
    if not runs:
        return NOT_RUN
    times = sorted(time for time in map(waiting_time, runs) if time is not None)
    listed = ": " + ", ".join(f"{time:.3g}" for time in times) if times else ""
    return f"{len(times)} of {len(runs)} by t = {result.config.time.end:g}{listed}"


def waiting_time(series: Series) -> float | None:
    """The time from which every sample is patterned; None if the last one is not."""
    history, time = series["structure_history"], series["time"]
    levels = np.array([pattern_level(series.config, series.framework, k) for k in series["k"]])
    shells = history.argmax(axis=1)
    patterned = history.max(axis=1) > levels[shells]
    lasting = int(np.logical_and.accumulate(patterned[::-1]).sum())
    return float(time[-lasting] - time[0]) if lasting else None


def _branch(result: Result, framework: str, N: int | None) -> Branch | None:
    """The framework's branch at this N; without noise, at any."""
    for branch in find_branches(result.config, result.summary()):
        own = dict(branch.others).get("N", result.config.N)
        if branch.framework == framework and N in (None, own):
            return branch
    return None


def _drift(branch: Branch) -> str:
    ends = [state for low, high, _ in branch.brackets for state in (low, high)]
    return ", drifting" if any(state.drifting for state in ends) else ""
