"""Compute the table of docs/validation.md from the results of `python -m scripts.figures`."""

import argparse
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path

from dkrun.errors import DkrunError
from dkrun.storage.result import open_result
from scripts import validation_measures as measure
from scripts.pages import markdown_table, markers, replace_part

ROOT = Path(__file__).resolve().parent.parent
RESULTS = ROOT / "results" / "paper"
PAGE = ROOT / "docs" / "validation.md"
BEGIN, END = markers("validation table")

NOISY = ("dk", "particles")
HEADER = ("quantity", "framework", "the paper", "dkrun, default scheme", "dkrun, `published`")
NOTES = """\
- ± is one standard error, by the bootstrap over independent batches of runs. A front is located to
  one cell, 0.005, which the error of its advance leaves out.
- A transition is given as the two neighbouring points that differ, with the length of the runs.
  A noisy onset is a nucleation event, so longer runs and other seeds move it.
- A waiting time runs from a uniform start until the pattern power passes 1. Its
  [mean](measurements.md#first-passage) allows for the realizations that had not by the end.
- "drifting" marks a value that rests on a point whose peak was still changing."""

Row = tuple[str, ...]


class Files:
    """The results in a folder, by the name of their config."""

    def __init__(self, folder: Path, stack: ExitStack) -> None:
        paths = sorted(folder.glob("*.h5"))
        self.results = {path.stem: stack.enter_context(open_result(path)) for path in paths}

    def cell(self, how: Callable[..., str], *names: str) -> str:
        if not all(name in self.results for name in names):
            return measure.NOT_RUN
        return how(*(self.results[name] for name in names))

    def both(self, how: Callable[..., str], *names: str) -> tuple[str, str]:
        """The cells of the default scheme and of the published one."""
        return self.cell(how, *names), self.cell(how, *(f"{name}_published" for name in names))


def model1(files: Files) -> Iterator[Row]:
    quantities = [
        ("I: rms of mean/exact − 1", "agrees", measure.mean_deviation),
        ("I: cell variance/exact", "field agrees with particles", measure.variance_ratio),
    ]
    for title, claim, how in quantities:
        for N in (1000, 2000):
            for framework in NOISY:
                cells = files.both(measure.pooled(how, framework, N), "model1_seeds")
                yield f"{title}, N = {N}", framework, claim, *cells


def model2(files: Files) -> Iterator[Row]:
    cells = files.both(
        measure.pooled(measure.front_exponent, "deterministic", 1000), "model2_seeds"
    )
    yield "II: front exponent", "deterministic", "1/3", *cells
    for N in (1000, 2000):
        for framework in NOISY:
            cells = files.both(measure.pooled(measure.front_exponent, framework, N), "model2_seeds")
            yield f"II: front exponent, N = {N}", framework, "1/3", *cells
    for N in (1000, 2000):
        for framework in NOISY:
            cells = files.both(
                partial(measure.front_advance, framework=framework, N=N), "model2_seeds"
            )
            yield f"II: front advance at t = 0.01, N = {N}", framework, "positive", *cells
    for name, frameworks in (("model2_seeds", NOISY), ("model2_fine", ["dk"])):
        h = files.cell(measure.spacing, name)
        for N, claim in ((1000, "1.037"), (2000, "1.018")):
            for framework in frameworks:
                cells = files.both(measure.pooled(measure.diffusivity, framework, N), name)
                stated = f"{claim} (h = 0.00167)" if framework == "dk" else ""
                yield f"II: D̂, h = {h}, N = {N}", framework, stated, *cells


def model3(files: Files) -> Iterator[Row]:
    name = "model3_deterministic"
    yield "III: p_c", "linear theory", "7.6", files.cell(measure.threshold, name), ""
    onset = partial(measure.transition, framework="deterministic", N=None)
    yield "III: p_c", "deterministic", "7.6", *files.both(onset, name)
    for N in (10000, 20000):
        for framework, claim in (("dk", "6.8"), ("particles", "7.3")):
            onset = partial(measure.transition, framework=framework, N=N)
            published = f"model3_{framework if framework == 'particles' else N}_published"
            cells = files.cell(onset, "model3_noisy"), files.cell(onset, published)
            yield f"III: p_c, N = {N}", framework, claim, *cells


def model4(files: Files) -> Iterator[Row]:
    name = "model4_deterministic"
    yield "IV: D̃_c", "linear theory", "", files.cell(measure.threshold, name), ""
    cases = [("deterministic", None, name)]
    cases += [(framework, N, "model4_fresh") for N in (10000, 20000) for framework in NOISY]
    for framework, N, fresh in cases:
        size = f", N = {N}" if N else ""
        find = partial(measure.transition, framework=framework, N=N)
        claim = "above the deterministic one" if N else "at the linear threshold"
        yield f"IV: D̃_c from a uniform start{size}", framework, claim, *files.both(find, fresh)
        yield f"IV: D̃ of melting{size}", framework, "", *files.both(find, "model4_up")
        cells = files.both(partial(measure.loop, framework=framework, N=N), fresh, "model4_up")
        claim = "narrower, the more so for smaller N" if N else "a hysteresis loop"
        yield f"IV: loop width{size}", framework, claim, *cells


def waiting(files: Files) -> Iterator[Row]:
    for model, symbol, name in ("III", "p", "waiting_time"), ("IV", "D̃", "model4_waiting"):
        for series in files.results[name].series if name in files.results else ():
            value, N = series.values.values()
            title = f"{model}: mean waiting time, {symbol} = {value:g}, N = {N}"
            yield title, series.framework, "", measure.waiting_time(series), ""


def table(folder: Path) -> str:
    """The Markdown table and its notes."""
    with ExitStack() as stack:
        files = Files(folder, stack)
        if not files.results:
            sys.exit(f"there are no results in {folder}; run `make figures` first")
        rows = [row for model in (model1, model2, model3, model4, waiting) for row in model(files)]
    return markdown_table(HEADER, rows) + "\n\n" + NOTES


def update_page(folder: Path, page: Path) -> None:
    replace_part(page, "validation table", table(folder))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--results", type=Path, help="print the table of this folder instead")
    folder = parser.parse_args().results
    try:
        if folder:
            print(table(folder))
        else:
            update_page(RESULTS, PAGE)
    except DkrunError as error:
        sys.exit(str(error))


if __name__ == "__main__":
    main()
