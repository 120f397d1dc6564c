"""What `dkrun converge` prints."""

from dkrun.analysis.comparison import Comparison
from dkrun.analysis.convergence import Convergence

_HEADER = ("", "", "quantity", "as given", "refined", "change", "extrapolated", "")

_HALVED = {"step": "dt", "grid": "cell", "headings": "angle", "samples": "spacing"}


def describe_convergence(report: Convergence) -> str:
    rows = [_HEADER, *map(_row, report.comparisons)] if report.comparisons else []
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    verdict = "Converged" if report.converged else "Not shown to be converged"
    closing = f"{verdict} to {100 * report.tolerance:g}%{'.' if report.converged else ':'}"
    return "\n".join([*lines, *report.notes, closing, *(f"  {text}" for text in report.advice)])


def _row(each: Comparison) -> tuple[str, ...]:
    numbers = (
        "" if x is None else f"{x:.5g}" for x in (each.value, each.refined, each.extrapolated)
    )
    given, refined, limit = numbers
    change = f"{each.change:{'' if each.value is None else '+'}.2%}"
    change += f" ± {each.change_error:.2%}" if each.change_error else ""
    what = f"{_HALVED[each.refinement]}/{each.factor}"
    return each.framework, what, each.quantity, given, refined, change, limit, each.verdict
