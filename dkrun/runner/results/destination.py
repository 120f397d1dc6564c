"""The output's path, and what an earlier run has left there."""

import contextlib
import logging
import os
from pathlib import Path
from typing import Any

import dkrun
from dkrun.config import Config
from dkrun.config.loading import at_home
from dkrun.errors import InputError
from dkrun.runner.planning.plan import Plan
from dkrun.runner.planning.resume import same_run
from dkrun.runner.results.ensemble import Ensemble
from dkrun.runner.results.publishing import publish, rebuild
from dkrun.storage.checkpoint import Store, checkpoint_directory, has_checkpoint, remove_checkpoint
from dkrun.storage.codec import from_json, to_json
from dkrun.storage.output_file import Location, file_named, stem_of
from dkrun.storage.result import open_result

_HEADER = "header"
#: A result under such a name could replace one of these, or be replaced by one.
_OTHER_FILES = {
    **dict.fromkeys((".yaml", ".yml", ".json", ".npy", ".npz"), "an input"),
    **dict.fromkeys((".png", ".pdf", ".svg", ".gif"), "a figure"),
    ".csv": "a table",
    ".gsd": "a trajectory",
}


class Destination:
    """A result file and its checkpoint. All but the constructor need the run lock."""

    def __init__(self, output: Location | None, source: object, config: Config):
        given = at_home(source) if isinstance(source, str | os.PathLike) else None
        default = f"{stem_of(given) if given else 'result'}.h5"
        self.name = file_named(default if output is None else output)
        # Every way of naming the file leads to one lock, and a link to it stays a link.
        self.path = Path(os.path.realpath(self.name))
        self.checkpoint = checkpoint_directory(self.path)
        self._in_checkpoint = False
        if os.path.exists(self.path) and not self.path.is_file():  # noqa: PTH110
            raise InputError(f"the output {self.name} is not a file; give one, such as run.h5")
        inputs = [os.path.realpath(path) for path in (given, config.initial.path) if path]
        if str(self.path) in inputs:
            raise InputError(f"the output {self.name} is an input of this run; choose another -o")
        if other := _OTHER_FILES.get(self.name.suffix.lower()):
            raise InputError(f"the output {self.name} is named like {other}; end it in .h5")

    def refuse_if_taken(self) -> None:
        if self.path.exists() or has_checkpoint(self.checkpoint):
            taken = self.name if self.path.exists() else self.checkpoint
            raise InputError(
                f"{taken} exists; continue it with --resume, replace it with --force, "
                "or choose another output with -o"
            )

    def earlier_header(self) -> dict[str, Any] | None:
        """The header of the run that is here, from its checkpoint if it has one."""
        found = None
        if has_checkpoint(self.checkpoint):
            with contextlib.closing(Store(self.checkpoint)) as store:
                if record := store.get(_HEADER):
                    found, self._in_checkpoint = to_json(record), True
        if not self.path.exists():
            return found
        remedy = f"move {self.name} away to go on from its checkpoint, or start afresh with --force"
        try:
            with open_result(self.path) as result:
                attrs = result.attrs
        except InputError as error:
            raise InputError(
                f"cannot resume: {error}" + (f". Or {remedy}" if found else "")
            ) from error
        if found and not same_run(attrs, found):
            raise InputError(f"{self.name} and its checkpoint are from different runs; {remedy}")
        if attrs["dkrun_version"] != dkrun.__version__:
            logging.getLogger("dkrun").warning(
                "this run began under dkrun %s, so its bits may differ from a run under %s alone",
                *(attrs["dkrun_version"], dkrun.__version__),
            )
        return dict(found or attrs)

    def bytes_used(self) -> int:
        files = [self.path, *self.checkpoint.glob("*")]
        return sum(file.stat().st_size for file in files if file.exists())

    def open_store(self, plan: Plan, stack: contextlib.ExitStack, *, resuming: bool) -> Store:
        """The store with all earlier work in it, and with the plan's header, not yet committed."""
        if not self._in_checkpoint:
            remove_checkpoint(self.checkpoint)
        store = stack.enter_context(contextlib.closing(Store(self.checkpoint)))
        if not resuming:
            # The old file goes first: a kill must not leave it beside the new checkpoint.
            publish(plan, store, self.path, "running")
        elif not self._in_checkpoint:
            with open_result(self.path) as result:
                rebuild(plan, store, result)
        if resuming:
            _find_stored_arrays(plan, store)
        store.put(_HEADER, from_json(plan.header))
        return store

    def abandon(self, store: Store) -> None:
        """Leave the files as they were before `open_store` for resuming."""
        store.close()
        if not self._in_checkpoint:
            remove_checkpoint(self.checkpoint)


def _find_stored_arrays(plan: Plan, store: Store) -> None:
    """Note in the plan which arrays each job's stored states have, as its solver must fit them."""
    found = {job: Ensemble(job, store).stored_arrays() for job in plan.jobs.values()}
    # Under format 1 the points of a sweep shared a solver, so a point that has not begun takes
    # that of the points that have.
    shared = {job.framework: arrays for job, arrays in found.items() if arrays}
    for job, arrays in found.items():
        follows = plan.config.began_in_format and not arrays
        plan.stored_arrays[job] = shared.get(job.framework, ()) if follows else arrays
