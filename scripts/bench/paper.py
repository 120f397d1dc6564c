"""The runs behind the paper's seven figures, beside the first release, on all cores.

Both run that release's own configs, in turns, with the `dkrun sweep` command.
"""

import io
import subprocess
import sys
import tarfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import dkrun
from scripts.bench.measure import CONFIGS, MissingPeer, Row, duration, scratch, timer, times

RELEASE = "e499cbf"
RUNS = {
    "I and II": ("model1", "model2"),
    "III": ("model3_snapshots", "model3_noisy", "model3_deterministic"),
    "IV": ("model4_snapshots", "model4_up", "model4_fresh", "model4_deterministic"),
}
#: Short runs that compile every kernel, with their time.end.
_WARM_UP = {"model1": 1e-3, "model2": 2e-5, "model3_snapshots": 1e-4, "model4_snapshots": 0.1}


def _unpack_release(folder: Path) -> None:
    try:
        command = ["git", "archive", RELEASE]
        done = subprocess.run(command, cwd=CONFIGS.parent, capture_output=True, check=True)
    except (OSError, subprocess.CalledProcessError):
        raise MissingPeer(f"this is no git clone with the commit {RELEASE}") from None
    with tarfile.open(fileobj=io.BytesIO(done.stdout)) as archive:
        archive.extractall(folder, filter="data")


def _sweep(tree: Path, config: Path, output: Path, *settings: str) -> float:
    """Python takes dkrun from the folder that it starts in."""
    options = [word for setting in settings for word in ("--set", setting)]
    command = [sys.executable, "-m", "dkrun", "sweep", config, "-o", output, "--force", *options]
    return timer(lambda: subprocess.run(command, cwd=tree, capture_output=True, check=True))()


def _results(output: Path) -> list[float]:
    """Each series' peak of s(k), or its D̂, or else its variance; at least 1e-6."""
    with dkrun.open_result(output) as result:
        found = [
            row["structure_peak"] or row["effective_diffusivity"] or each["density_variance"].mean()
            for row, each in zip(result.summary(), result.series, strict=True)
        ]
    return [max(value, 1e-6) for value in found]


def paper() -> Iterator[Row]:
    work = f"the paper's runs, beside release {RELEASE}"
    with scratch() as folder:
        try:
            _unpack_release(release := folder / "release")
        except MissingPeer as missing:
            yield Row(work, f"skipped: {missing}", "", "≥ 2×", None)
            return
        sides = {CONFIGS.parent: folder / "ours.h5", release: folder / "theirs.h5"}

        def run(name: str, *settings: str) -> list[float]:
            config = release / "configs" / "paper" / f"{name}.yaml"
            return [_sweep(tree, config, output, *settings) for tree, output in sides.items()]

        for name, end in _WARM_UP.items():
            run(name, f"time.end={end}", "output={}", "realizations=1")
        total, changes = np.zeros(2), []
        for model, names in RUNS.items():
            seconds = np.zeros(2)
            for name in names:
                seconds += run(name)
                pairs = zip(*map(_results, sides.values()), strict=True)
                changes += [abs(ours / theirs - 1) for ours, theirs in pairs]
            total += seconds
            yield _row(f"{work}: {model}", *seconds, "", None, "")
    # Noise alone moves a fluid's peak by some percent, and decides when a crystal nucleates.
    typical, far = np.median(changes), int(np.sum(np.array(changes) > 0.25))
    check = f"{len(changes)} results differ by a median of {typical:.1%}, and {far} by over 25%"
    yield _row(f"{work}: all", *total, "≥ 2×", total[1] >= 2 * total[0] and typical < 0.02, check)


def _row(work: str, ours: float, theirs: float, *rest: object) -> Row:
    return Row(work, f"{duration(ours)} against {duration(theirs)}", times(theirs / ours), *rest)
