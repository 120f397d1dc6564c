"""Reading the state that `initial.kind: file` starts from."""

import hashlib
from pathlib import Path
from typing import Any

import numpy as np

from dkrun.errors import InputError
from dkrun.numerics.buffers import Record
from dkrun.storage.codec import encode
from dkrun.storage.result import open_result


def read_initial(path: Path, framework: str) -> Record:
    """A .npy density, or a run's last snapshot: this framework's if it has one, else another's.

    Beside the state there is its `digest`, and of a run its `framework`, `length` and any `N`.
    """
    try:
        with path.open("rb") as stream:
            is_array = stream.read(len(np.lib.format.MAGIC_PREFIX)) == np.lib.format.MAGIC_PREFIX
    except OSError as error:
        raise InputError(f"initial.path: cannot read {path}: {error.strerror}") from error
    facts: dict[str, Any]
    try:
        if is_array or path.suffix.lower() == ".npy":
            state, facts = _from_array(path), {}
        else:
            state, facts = _from_result(path, framework)
    except InputError as error:
        raise InputError(f"initial.path: {error}") from error
    facts["digest"] = hashlib.sha256(encode(state)).hexdigest()
    return state | {name: np.array(value) for name, value in facts.items()}


def _from_array(path: Path) -> Record:
    remedy = "save the density as real numbers with numpy.save"
    try:
        array = np.lib.format.open_memmap(path, mode="r")
    except (OSError, ValueError, EOFError) as error:
        raise InputError(f"{path} is not a whole array of numbers; {remedy}") from error
    if array.dtype.kind not in "biuf":
        raise InputError(f"{path} holds {array.dtype} values; {remedy}")
    return {"density": np.array(array, dtype=float, order="C")}


def _from_result(path: Path, framework: str) -> tuple[Record, dict[str, Any]]:
    with open_result(path) as result:
        if result.kind == "sweep":
            raise InputError(
                f"{path} is a sweep, which has many final states; "
                "save the density of one with numpy.save and give that file"
            )
        candidates = result.select(framework=framework) or result.series
        series = next((each for each in candidates if each.status == "complete"), None)
        if series is None:
            raise InputError(
                f"{path} has no final state, as {candidates[0].framework} is "
                f"{candidates[0].status}; finish that run first"
            )
        state = {
            name: series.frame(name, -1) for name in ("density", "positions") if name in series
        }
        facts = {"framework": series.framework, "length": series.config.grid.length}
        return state, facts | (
            {} if series.framework == "deterministic" else {"N": series.config.N}
        )
