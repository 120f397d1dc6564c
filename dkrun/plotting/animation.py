"""Kind `animation`: the snapshots in turn, on fixed scales, as a GIF."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import BinaryIO

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from dkrun.errors import InputError
from dkrun.plotting import density, labels, layout, profile, style
from dkrun.plotting.runs import Options, Run

_MOST_FRAMES = 200


def fits(run: Run) -> bool:
    return run.has("density") and len(run.snapshot_times) > 1


def write(runs: Sequence[Run], options: Options, stream: BinaryIO, dpi: int) -> None:
    if len({run.dimension > 1 for run in runs}) > 1:
        raise InputError("an animation cannot mix 1D runs with others; plot them apart")
    show: Callable[[float | None], None]
    if runs[0].dimension > 1:
        board = density.Board(runs, options, animated=True)
        figure, show = board.figure, board.show
    else:
        figure, show = _profiles(runs)
    longest = max((run.snapshot_times for run in runs), key=lambda t: (t[-1], len(t)))
    chosen = np.linspace(0, len(longest) - 1, min(len(longest), _MOST_FRAMES)).round().astype(int)
    figure.set_dpi(dpi)
    frames = _frames(figure, show, longest[chosen].tolist())
    milliseconds = min(max(6000 // len(chosen), 50), 400)
    next(frames).save(
        stream, "GIF", save_all=True, append_images=frames, duration=milliseconds, loop=0
    )


def _frames(
    figure: Figure, show: Callable[[float | None], None], times: Sequence[float]
) -> Iterator[Image.Image]:
    canvas = FigureCanvasAgg(figure)
    # Lay out once, so that the panels stand still.
    figure.draw_without_rendering()
    figure.set_layout_engine("none")
    for time in times:
        show(time)
        pixels, size = canvas.print_to_buffer()  # type: ignore[no-untyped-call]
        yield Image.frombytes("RGBA", size, pixels).convert("RGB")


def _profiles(runs: Sequence[Run]) -> tuple[Figure, Callable[[float | None], None]]:
    panels = layout.split(runs)
    figure, slots = layout.grid(len(panels))
    low, high = 0.0, -math.inf
    for run in runs:
        snapshots = run.series["density"][: len(run.snapshot_times)]
        low, high = min(low, snapshots.min()), max(high, snapshots.max())

    def show(time: float | None) -> None:
        for panel, axes in zip(panels, slots, strict=True):
            for line in list(axes.lines):
                line.remove()
            shown = [profile.draw_snapshot(axes, c, time) for c in style.curves(panel.runs)]
            axes.set_ylim(low, 1.05 * high if high > 0 else 1)
            layout.annotate(axes, labels.join(panel.title, labels.times(shown)), "x", "ρ")

    show(None)
    return layout.finish(figure, slots, labels.heading(runs)), show
