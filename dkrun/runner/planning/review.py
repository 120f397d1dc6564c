"""Checking every job before the first one runs, and saying each warning once."""

import re
from collections.abc import Iterable

from dkrun.checks.review import review
from dkrun.checks.start import check_carried, check_start
from dkrun.config.timeline import build_timeline
from dkrun.runner.planning.plan import Job, Plan, blaming
from dkrun.solvers.choice import choose
from dkrun.starts.profiles import initial_state

_NUMBER = re.compile(r"[-+]?\d[\d.,]*(e[-+]?\d+)?")


def review_plan(plan: Plan) -> list[tuple[Job, str]]:
    """The warnings about a plan's jobs; InputError if one of its jobs cannot run."""
    found = []
    for job in plan.jobs.values():
        stored = plan.initial_files.get(job.framework)
        with blaming(job.label if plan.kind == "sweep" else None):
            build_timeline(job.config)
            choice = choose(job.config, job.framework, stored=plan.stored_arrays[job])
            initial = initial_state(job.config, job.framework, stored, choice.equation)
            warnings = review(job.config, job.framework, initial, choice)
            if job.parent is None:
                warnings += check_start(job.config, job.framework, choice, stored, initial)
            else:
                warnings += check_carried(job.config, job.parent.config)
            warnings += [text for each in job.observables(choice.equation) for text in each.check()]
            found += [(job, text) for text in warnings]
    return found


def condense(found: Iterable[tuple[Job, str]]) -> list[str]:
    """One line for each kind of message, where those that differ only in numbers are one kind."""
    kinds: dict[str, list[tuple[Job, str]]] = {}
    for job, text in found:
        kinds.setdefault(_NUMBER.sub("#", text), []).append((job, text))
    lines = []
    for cases in kinds.values():
        (first, text), labels = cases[0], [job.label for job, _ in cases]
        if all(job.label == job.framework for job, _ in cases):
            others = f" (likewise {', '.join(labels[1:])})" if labels[1:] else ""
        else:
            others = f" (likewise {len(cases) - 1} more)" if labels[1:] else ""
        lines.append(f"{first.label}: {text}{others}")
    return lines
