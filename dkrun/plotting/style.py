"""The look of every figure: one colour and marker per framework, from Okabe and Ito's palette."""

from collections import Counter
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_hex, to_rgb

from dkrun.numerics.buffers import Array
from dkrun.plotting import labels
from dkrun.plotting.runs import Run

COLOURS = {"particles": "#d55e00", "dk": "#009e73", "deterministic": "#000000"}
MARKERS = {"particles": "o", "dk": "^", "deterministic": "s"}
THEORY = "#0072b2"
GUIDE = "0.45"

SETTINGS = {
    "font.size": 9,
    "axes.titlesize": 9,
    "figure.titlesize": 10,
    "figure.constrained_layout.w_pad": 0.08,
    "figure.constrained_layout.h_pad": 0.06,
    "legend.fontsize": 8,
    "legend.frameon": False,
    "legend.handlelength": 3,
    "lines.linewidth": 1.1,
    "lines.markersize": 4,
    "lines.markeredgewidth": 0.9,
    "axes.formatter.limits": (-3, 5),
    "axes.formatter.use_mathtext": True,
    "pdf.fonttype": 42,
    "svg.hashsalt": "dkrun",
}

_DASHES = ("-", "--", ":", "-.")
_FILLS = ("full", "none", "left", "bottom")
#: Where runs of one framework share a panel: how far each is mixed with white, or with black.
_TINTS = (0.0, 0.45, -0.45, 0.25, -0.25)


class Curve(NamedTuple):
    """A run with its legend entry and the keywords that draw it."""

    run: Run
    label: str
    look: dict[str, Any]

    def marked(self, count: int) -> slice:
        """A few of the points, staggered between frameworks so that none hides another."""
        step = max(1, count // 12)
        return slice(step * list(COLOURS).index(self.run.framework) // len(COLOURS), None, step)

    def draw(self, axes: Axes, x: Array, y: Array, note: str = "", **changes: Any) -> None:
        keywords: dict[str, Any] = {"markevery": self.marked(len(x))}
        keywords["label"] = labels.join(self.label, note)
        axes.plot(x, y, **(self.look | keywords | changes))

    def draw_bars(self, axes: Axes, x: Array, y: Array, error: Array) -> None:
        axes.errorbar(x, y, error, fmt="none", color=self.look["color"], capsize=2, linewidth=0.8)


def curves(runs: Sequence[Run], skip: Collection[str] = ()) -> list[Curve]:
    """Names and looks for runs that share a panel. Branches differ in dashes and marker fill."""
    branches = [b for b in ("up", "down", "fresh") if any(r.series.branch == b for r in runs)]
    seen: Counter[tuple[str, str]] = Counter()
    result = []
    for run, text in zip(runs, labels.distinctions(runs, skip), strict=True):
        variant = seen[run.framework, run.series.branch]
        seen[run.framework, run.series.branch] += 1
        pattern = branches.index(run.series.branch) if len(branches) > 1 else variant % 4
        look = {
            "color": _tinted(COLOURS[run.framework], variant),
            "marker": MARKERS[run.framework],
            "linestyle": _DASHES[pattern],
            "fillstyle": _FILLS[pattern],
        }
        result.append(Curve(run, labels.join(run.framework, text) + labels.status(run), look))
    return result


def draw_theory(axes: Axes, x: Array, y: Array | None, label: str) -> None:
    """Draw a prediction, unless there is none or another run has drawn the same one."""
    if y is None:
        return
    drawn = (np.asarray(line.get_xydata()) for line in axes.lines if line.get_label() == label)
    new = np.column_stack([x, y])
    if not any(old.shape == new.shape and np.allclose(old, new, 1e-6, 0, True) for old in drawn):
        axes.plot(x, y, color=THEORY, linestyle=(0, (4, 2)), linewidth=1.3, zorder=4, label=label)


def scale_time(axes: Axes, runs: Sequence[Run]) -> None:
    """A log axis for times that are spaced so, unless nothing has been drawn after t = 0."""
    spaced = all(run.config.output.spacing == "log" and run.config.time.start >= 0 for run in runs)
    if spaced and axes.dataLim.x1 > 0:
        axes.set_xscale("log", nonpositive="mask")


def shade_window(axes: Axes, runs: Sequence[Run]) -> None:
    """Mark the averaging window, if the runs have the same."""
    windows = {(run.config.output.average_from, run.config.time.end) for run in runs}
    start, end = windows.pop()
    if start is not None and not windows:
        axes.axvspan(start, end, color="0.93", zorder=0, label="averaging window")


def use_log_scale(axes: Axes, runs: Sequence[Run]) -> None:
    """A log axis for s, cut off below the noise so that a field dying away does not crush it."""
    lines = [(line, np.asarray(line.get_ydata(), float)) for line in axes.lines]
    values = np.concatenate([y[y > 0] for _, y in lines])
    if not values.size:
        return
    axes.set_yscale("log")
    noise = [0.01 * (r.measured.mass or 1) / r.config.N for r in runs if r.noisy and r.config.N]
    floor = min(noise, default=1e-16 * values.max())
    if values.min() < floor:
        axes.set_ylim(floor, 2 * max(values.max(), floor))
        for line, y in lines:
            if not (y > floor).any():
                line.set_label(f"{line.get_label()} (below the axis)")


def _tinted(colour: str, variant: int) -> str:
    tint, rgb = _TINTS[variant % len(_TINTS)], np.array(to_rgb(colour))
    towards = 0.0 if tint < 0 and rgb.any() else 1.0
    share = abs(tint) if rgb.any() or tint >= 0 else 0.2 - tint
    return to_hex(tuple(rgb + share * (towards - rgb)))
