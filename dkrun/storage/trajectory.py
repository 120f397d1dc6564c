"""The particles' snapshots as a GSD file, which OVITO, freud and HOOMD-blue read."""

import tempfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from dkrun.errors import InputError
from dkrun.storage.output_file import Location, prepare, replace
from dkrun.storage.result import Result, Series


def save_trajectory(
    result: Result, output: Location, at: Mapping[str, float], branch: str | None
) -> None:
    """Write the first realization of the one series of particles that matches."""
    try:
        import gsd.hoomd
    except ImportError:
        raise InputError(
            "a .gsd file needs the gsd package; install it with: pip install gsd"
        ) from None
    found = [s for s in result.select("particles", branch, at) if "positions" in s]
    if not found:
        raise InputError(
            f"{result.path} has no such snapshots of particles, which a .gsd file holds"
        )
    if len(found) > 1:
        raise InputError(
            f"{result.path} has {len(found)} series of particles; choose one with --at KEY=VALUE "
            f"for {', '.join(found[0].values)}, and --branch"
        )
    target = prepare(output, [result.path])
    with tempfile.TemporaryDirectory(prefix="dkrun-") as folder:
        draft = Path(folder, "draft.gsd")
        with gsd.hoomd.open(draft, "w") as file:
            file.extend(_frames(found[0], gsd.hoomd.Frame))
        replace(target, draft.read_bytes())


def _frames(series: Series, new_frame: Any) -> Iterator[Any]:
    """GSD's box is centred on 0, and has two axes at least: a line lies in a square."""
    length = np.array(series.config.grid.length)
    d = len(length)
    sides = np.array([*length, length[0]][: max(d, 2)] + [0.0] * (d < 3), np.float32)
    for index, time in enumerate(series["snapshot_time"]):
        positions = series.frame("positions", index)
        there = np.isfinite(positions[:, 0])
        if np.isnan(series.frame("density", index)).any():  # The realization has stopped.
            continue
        centred = np.zeros((there.sum(), 3), np.float32)
        centred[:, :d] = positions[there] - length / 2 - (series.config.grid.origin or 0)
        frame = new_frame()
        frame.configuration.step, frame.configuration.dimensions = index, max(d, 2)
        frame.configuration.box = [*sides, 0, 0, 0]
        frame.particles.N = len(centred)
        frame.particles.position = np.minimum(centred, np.nextafter(sides / 2, np.float32(0)))
        frame.particles.diameter = np.full(
            len(centred), 0.2 * (length.prod() / (series.config.N or 1)) ** (1 / d)
        )
        if "particle_species" in series:
            # GSD's names are UTF-8, but gsd would encode text as ASCII. Later frames take the
            # names from the first.
            frame.particles.types = None if index else [s.encode() for s in series["species"]]
            frame.particles.typeid = series.frame("particle_species", index)[there].astype(
                np.uint32
            )
        if "images" in series:
            frame.particles.image = np.pad(
                series.frame("images", index)[there], ((0, 0), (0, 3 - d))
            )
        if "particle_id" in series:
            frame.log["particles/id"] = series.frame("particle_id", index)[there]
        frame.log["time"] = np.array([time])
        yield frame
