"""Whether a config may continue an earlier run, and the config that then describes the whole."""

import json
import logging
from collections.abc import Iterator, Mapping
from typing import Any, NoReturn

from dkrun.config import Config, expand
from dkrun.config.timeline import build_timeline
from dkrun.errors import InputError
from dkrun.models.building import build_equation
from dkrun.runner.planning.plan import Plan
from dkrun.storage.result import stored_config

#: `_continued_timeline` and `_continued_window` judge these, unless a sweep varies them.
_TIMELINE_KEYS = {
    "time.end",
    "time.extended_from",
    "output.samples",
    "output.snapshots",
    "output.average_from",
}
#: These may change, or are compared in another form.
_FREE_KEYS = {
    "output.checkpoint_interval",
    "initial.path",
    "initial.file_masses",
    "framework",
    "time.dt",
    "initial.sampling",
}

log = logging.getLogger("dkrun")


def continued_plan(header: Mapping[str, Any], config: Config) -> Plan:
    """The plan that goes on from the run with this header; InputError naming the key if none."""
    old = Plan(stored_config(header), reads_files=False)
    plan = Plan(_reconcile(old.config, config))
    before, now = (json.loads(each["initial_digests"]) for each in (header, plan.header))
    if not before.items() <= now.items():
        _refuse(f"initial.path: {config.initial.path} no longer holds the same state")
    if (kept := plan.config.output.average_from) != config.output.average_from:
        log.warning(
            "output.average_from stays at %s, as averages cannot be redone over past samples", kept
        )
    if _began_from_equal_shares(old.config, plan):
        log.warning(
            "an earlier release began this run from equal shares, and not from the proportions in "
            "%s. What is stored is kept, but new realizations start from those proportions, so "
            "the averages mix two starts. Run it anew with --force",
            config.initial.path,
        )
    if dropped := len(old.jobs.keys() - plan.jobs.keys()):
        log.warning(
            "the new values lie within up or down branches, so %d series after them run again",
            dropped,
        )
    return plan


def _began_from_equal_shares(before: Config, plan: Plan) -> bool:
    """Only earlier releases stored a start from a file without `initial.amounts`."""
    if "amounts" in before.initial.model_fields_set:
        return False
    jobs = (job for job in plan.jobs.values() if job.config.initial.file_masses)
    return any(build_equation(job.config).conserves_mass for job in jobs)


def asks_nothing_new(plan: Plan, header: Mapping[str, Any]) -> bool:
    """Whether the plan is that of the run with this header, in whatever format that is."""
    same = plan.header["initial_digests"] == header["initial_digests"]
    return bool(same and plan.header["config"] == stored_config(header).to_yaml())


def same_run(earlier: Mapping[str, Any], later: Mapping[str, Any]) -> bool:
    """Whether the later header's run can have grown from the earlier one's."""
    if earlier["config"] == later["config"]:
        return True
    try:
        _reconcile(stored_config(earlier), stored_config(later))
    except InputError:
        return False
    return True


def _reconcile(before: Config, config: Config) -> Config:
    if bool(before.sweep) != bool(config.sweep):
        command = "sweep" if before.sweep else "simulate"
        raise InputError(
            f"cannot resume: the output is from `dkrun {command}`; resume it with that"
        )
    if config.seed is None:
        config = config.updated({"seed": before.seed})
    if before.began_in_format:
        if "sampling" in config.initial.model_fields_set:
            _refuse("initial.sampling is set, but the run began before there was such a key")
        config = config.updated({"began_in_format": before.began_in_format})
    _check_kept("framework", before.framework, config.framework)
    swept: set[str] = set()
    if before.sweep and config.sweep:
        values, swept = config.sweep.values(), set(before.sweep.values())
        if swept != values.keys():
            _refuse(f"sweep.parameters was over {', '.join(before.sweep.values())}")
        for key, earlier in before.sweep.values().items():
            _check_kept(f"sweep.parameters.{key}", earlier, values[key])
        first = next(iter(before.sweep.values()))
        if first != next(iter(values)) and set(before.sweep.branches) != {"fresh"}:
            _refuse(f"sweep.parameters began with {first}, along which the branches ran")
        _check_kept("sweep.branches", before.sweep.branches, config.sweep.branches)
    judged = set()
    if not swept & {"time.start", *_TIMELINE_KEYS} and before.time.start == config.time.start:
        config = _continued_window(before, _continued_timeline(before, config))
        judged = _TIMELINE_KEYS
    points = {frozenset(point.values.items()): point.config for point in expand(config)}
    for values_before, earlier_config in expand(before):
        later = points[frozenset(values_before.items())]
        if changes := list(_differences(earlier_config, later, judged)):
            _refuse("; ".join(changes))
    return config


def _check_kept(key: str, earlier: tuple[object, ...], now: tuple[object, ...]) -> None:
    if missing := [str(each) for each in earlier if each not in set(now)]:
        _refuse(f"{key} no longer has {', '.join(missing)} (resuming can add, but not drop)")


def _continued_timeline(old: Config, new: Config) -> Config:
    """The config whose output times begin with the old ones."""
    if new.time.end < old.time.end:
        _refuse(f"time.end was {old.time.end} and is now earlier, {new.time.end}")
    extending = new.time.end > old.time.end
    if extending and old.sweep and set(old.sweep.branches) != {"fresh"}:
        _refuse(
            f"time.end was {old.time.end}, and a sweep with up or down branches cannot be "
            "extended, as each point began from the last one's state at that time"
        )
    before, after = build_timeline(old), build_timeline(new)
    pairs = (before.samples, after.samples), (before.snapshots, after.snapshots)
    if all(later[: len(earlier)] == earlier for earlier, later in pairs):
        return new
    for key in ("samples", "snapshots"):
        if (was := getattr(old.output, key)) != (now := getattr(new.output, key)):
            _refuse(f"output.{key} was {was} and is now {now}, which changes the output times")
    ends = [*old.time.extended_from, old.time.end] if extending else old.time.extended_from
    return new.updated({"time.extended_from": list(ends)})


def _continued_window(old: Config, new: Config) -> Config:
    """Only the window's running moments are kept, so it cannot move among past samples."""
    was, now = old.output.average_from, new.output.average_from
    timeline = build_timeline(new)
    past_old_samples = new.time.end > old.time.end <= timeline.samples[timeline.window]
    if now == was or past_old_samples:
        return new
    if now != new.time.midpoint:
        _refuse(
            f"output.average_from was {was} and is now {now} (it can only move when the run is "
            f"extended, and then to {old.time.end} or later)"
        )
    return new.updated({"output.average_from": was})


def _differences(old: Config, new: Config, judged: set[str]) -> Iterator[str]:
    noisy = set(old.framework) != {"deterministic"}
    before, after = (
        dict(_flatten(config.to_dict(), _FREE_KEYS | judged))
        | {f"time.dt for {name}": config.time.step_for(name) or "auto" for name in old.framework}
        | {
            f"the order of model.{key}": list(getattr(config.model, key, None) or ())
            for key in ("species", "reactions")
        }
        | ({"initial.sampling": config.initial.sampling} if noisy else {})
        for config in (old, new)
    )
    for key in before | after:
        if before.get(key) != after.get(key):
            yield f"{key} was {before.get(key, 'not set')} and is now {after.get(key, 'not set')}"


def _flatten(
    tree: Mapping[str, Any], skip: set[str], prefix: str = ""
) -> Iterator[tuple[str, Any]]:
    for name, value in tree.items():
        if (key := prefix + name) in skip:
            continue
        if isinstance(value, Mapping):
            yield from _flatten(value, skip, f"{key}.")
        else:
            yield key, value


def _refuse(reason: str) -> NoReturn:
    raise InputError(
        f"cannot resume: {reason}. Restore that, or start afresh with another -o or with --force"
    )
