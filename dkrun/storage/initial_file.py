"""Reading the state that `initial.kind: file` starts from."""

import csv
import hashlib
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from dkrun.errors import InputError
from dkrun.numerics.buffers import Array, Record
from dkrun.storage.codec import encode
from dkrun.storage.result import open_result
from dkrun.storage.tables import read_table

_TABLES = (".csv", ".tsv", ".txt", ".dat")


def read_initial(path: Path, framework: str) -> Record:
    """An array's density, or a run's last snapshot: this framework's if it has one, else another's.

    Beside the state there is its `digest`, and of a run its `framework`, box and any `N`.
    """
    try:
        with path.open("rb") as stream:
            signature = stream.read(8)
    except OSError as error:
        raise InputError(f"initial.path: cannot read {path}: {error.strerror}") from error
    facts: dict[str, Any]
    try:
        if signature.startswith(b"\x89HDF") or path.suffix.lower() in (".h5", ".hdf5"):
            state, facts = _from_result(path, framework)
        else:
            state, facts = {"density": _from_array(path, signature)}, {}
    except InputError as error:
        raise InputError(f"initial.path: {error}") from error
    facts["digest"] = hashlib.sha256(encode(state)).hexdigest()
    return state | {name: np.array(value) for name, value in facts.items()}


def _from_array(path: Path, signature: bytes) -> Array:
    suffix, remedy = path.suffix.lower(), "save the density as real numbers with numpy.save"
    try:
        if signature.startswith(np.lib.format.MAGIC_PREFIX) or suffix == ".npy":
            array: Array = np.lib.format.open_memmap(path, mode="r")
        elif suffix == ".npz":
            array = _from_archive(path)
        elif suffix in _TABLES:
            array = read_table(path)
        else:
            known = f"a result (.h5), .npy, .npz, {', '.join(_TABLES)}"
            raise InputError(f"{path} is in no known format; give {known}")
    except InputError:
        raise
    except (OSError, ValueError, EOFError, csv.Error, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{path} is not a whole array of numbers; {remedy}") from error
    if array.dtype.kind not in "biuf":
        raise InputError(f"{path} holds {array.dtype} values; {remedy}")
    return np.array(array, dtype=float, order="C")


def _from_archive(path: Path) -> Array:
    with np.load(path, allow_pickle=False) as archive:
        if "density" not in archive and len(archive.files) != 1:
            raise InputError(
                f"{path} holds {', '.join(archive.files) or 'nothing'}; name the start density, as "
                "in numpy.savez(path, density=rho)"
            )
        return np.asarray(archive["density" if "density" in archive else archive.files[0]])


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
        if series.attrs.get("passed"):
            raise InputError(f"{path} has no final state, as time.stop_when ended its run")
        state = {
            name: series.frame(name, -1)
            for name in ("density", "positions", "species_density", "particle_species")
            if name in series
        }
        facts = {"framework": series.framework, "length": series.config.grid.length}
        if "species" in series:
            facts["species"] = series["species"].tolist()
        facts["origin"] = series.config.grid.origin or (0.0,) * len(series.config.grid.shape)
        return state, facts | (
            {} if series.framework == "deterministic" else {"N": series.config.N}
        )
