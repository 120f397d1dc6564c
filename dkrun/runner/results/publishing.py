"""A run's record: the checkpoint that holds it, and the result file that shows it."""

import json
import weakref
from pathlib import Path
from typing import Any

from dkrun.observables.registry import columns_for
from dkrun.runner.planning.plan import Entry, Job, Plan
from dkrun.runner.results.datasets import pieces, restore_snapshots
from dkrun.runner.results.ensemble import Ensemble
from dkrun.solvers.choice import choose
from dkrun.storage.checkpoint import Store
from dkrun.storage.restart import read_restart, write_restart
from dkrun.storage.result import Result, summary_row
from dkrun.storage.writer import Writer, replacing

_methods: weakref.WeakKeyDictionary[Job, str] = weakref.WeakKeyDictionary()


def publish(plan: Plan, store: Store, output: Path, status: str) -> None:
    """Replace the result file by what the store holds now."""
    rows, saved, columns = [], set(), columns_for(plan.config)
    root = {**plan.header, "status": status, "columns": json.dumps(columns)}
    with replacing(output, store.directory, root) as writer:
        for entry in plan.entries:
            ensemble = Ensemble(entry.job, store)
            progress = ensemble.progress
            attrs = _attributes(entry, ensemble, _method(plan, ensemble), status)
            lengths = {
                "time": ensemble.sample_count,
                "snapshot_time": progress.snapshots,
                "realization": ensemble.realizations_begun,
                # A run of format 1 kept no count, and had N.
                "particle": progress.particles
                or round((entry.config.N or 0) * ensemble.equation.mass),
            }
            writer.group(entry.group, attrs, lengths, pieces(ensemble))
            if progress.finished and entry.job not in saved:
                saved.add(entry.job)
                _write_restart(writer, entry, ensemble)
            rows.append(summary_row(attrs, columns))
        if plan.kind == "sweep":
            writer.summary(rows)


def rebuild(plan: Plan, store: Store, result: Result) -> None:
    """Fill an empty store with the file's finished jobs."""
    for series in result.series:
        job = plan.jobs.get(series.attrs["job"])
        if job and read_restart(series, store) and series.status == "complete":
            restore_snapshots(series, Ensemble(job, store))


def _write_restart(writer: Writer, entry: Entry, ensemble: Ensemble) -> None:
    sizes = ensemble.store.sizes(ensemble.key(""))
    if ensemble.progress.status == "complete":  # Its snapshots are in the file already.
        sizes = {k: size for k, size in sizes.items() if not k.startswith(ensemble.key("snapshot"))}
    write_restart(writer, entry.group, ensemble.store, sizes)


def _method(plan: Plan, ensemble: Ensemble) -> str:
    """The name of the job's method, which is too slow to work out for every version of the file."""
    if (job := ensemble.job) not in _methods:
        equation, stored = ensemble.equation, plan.stored_arrays[job]
        _methods[job] = choose(job.config, job.framework, equation=equation, stored=stored).method
    return _methods[job]


def _attributes(entry: Entry, ensemble: Ensemble, method: str, run_status: str) -> dict[str, Any]:
    job, progress = entry.job, ensemble.progress
    return {
        "framework": str(job.framework),
        "branch": str(entry.branch),
        "values": json.dumps(dict(entry.values)),
        "config": entry.config_text,
        "job": job.id,
        "status": run_status if progress.status == "running" else progress.status,
        "cause": progress.cause,
        "method": method,
        "steps": progress.steps,
        "realizations_done": progress.head,
        "warnings": "\n".join(progress.warnings),
        **dict(sorted(progress.measures.items())),
    }
