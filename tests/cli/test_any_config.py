"""Any config, well formed or slightly wrong, ends in a result or in a message.

To search further than the suite does, set DKRUN_TEST_SEARCH=SEED:FACTOR, as in 7:20. The tests then
take twenty times as many configs, from that seed.
"""

import contextlib
import os
import random
import re
import tempfile
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, Phase, given, seed, settings
from pydantic import BaseModel

from dkrun import InputError
from dkrun.config import config_from_yaml
from dkrun.config.json_schema import json_schema
from dkrun.errors import Diverged
from dkrun.runner import timing
from dkrun.solvers.base import Solver
from tests.cli import any_config
from tests.cli.any_config import as_yaml

SEED, FACTOR = map(int, os.environ.get("DKRUN_TEST_SEARCH", "0:1").split(":"))
#: A realization that takes more steps fails, so that no config takes long.
MOST_STEPS = 1500
SUCCESS, FAILED, REFUSED = 0, 1, 2
#: As Python formats it. A message that speaks of a stored NaN spells it with capitals.
NOT_A_NUMBER = re.compile(r"\bnan\b")


def examples(strategy, count):
    chosen = settings(
        max_examples=count * FACTOR,
        phases=[Phase.generate],  # A seed has nothing to shrink.
        suppress_health_check=list(HealthCheck),
    )
    return lambda test: seed(SEED)(chosen(given(strategy)(test)))


@pytest.fixture
def command(dkrun, monkeypatch):
    """Runs a command that must end with one of the statuses, and without a Python warning."""
    advance = Solver.advance

    def limited(solver, until, max_steps=MOST_STEPS):
        if solver.steps >= MOST_STEPS:
            raise Diverged("this takes more steps than the test allows")
        return advance(solver, until, min(max_steps, MOST_STEPS - solver.steps))

    monkeypatch.setattr(Solver, "advance", limited)
    monkeypatch.setattr(timing, "PROBE_SECONDS", 0)

    def run(line, *statuses):
        with warnings.catch_warnings(record=True) as leaked:
            warnings.simplefilter("always")
            for hidden in (DeprecationWarning, PendingDeprecationWarning, ResourceWarning):
                warnings.simplefilter("ignore", hidden)  # As Python does for a user.
            outcome = dkrun(line)
        assert not [f"{w.filename}:{w.lineno}: {w.message}" for w in leaked], line
        assert outcome.status in statuses, f"{line}: {outcome.err}"
        assert (outcome.status != SUCCESS) == ("error: " in outcome.err), f"{line}: {outcome.err}"
        assert not NOT_A_NUMBER.search(outcome.out + outcome.err), f"{line}: {outcome}"
        return outcome

    return run


def write_files(case, command):
    Path("case.yaml").write_text(as_yaml(case.config), encoding="utf-8")
    for name, array in case.arrays.items():
        if name.endswith(".npy"):
            np.save(name, array)
        elif name.endswith(".npz"):
            np.savez(name, density=array)
        else:
            np.savetxt(name, array, delimiter="," if name.endswith(".csv") else " ")
    if case.earlier:
        Path("earlier.yaml").write_text(as_yaml(case.earlier), encoding="utf-8")
        command("simulate earlier.yaml --workers 1", SUCCESS, REFUSED)


def take_through(case, command, figures=1):
    """Check, run, export and plot a case in a new folder, and return the status of the run."""
    with tempfile.TemporaryDirectory(dir=".") as folder, contextlib.chdir(folder):
        write_files(case, command)
        checked = command("check case.yaml", SUCCESS, REFUSED)
        run = f"{'sweep' if case.config.get('sweep') else 'simulate'} case.yaml --workers 1"
        if checked.status == REFUSED:
            return command(run, REFUSED).status
        ran = command(run, SUCCESS, FAILED)
        if ran.status == FAILED:
            assert "case.h5 keeps what was written" in ran.err, ran.err
        command("export case.h5", SUCCESS)
        command("export case.h5 -o case.csv", SUCCESS)
        command("export case.h5 -o case.gsd", SUCCESS, REFUSED)
        command("plot case.h5 --dpi 30", SUCCESS, *[REFUSED] * (ran.status == FAILED))
        for kind in case.plots:
            drawn = command(f"plot case.h5 --dpi 30 --kind {kind}", SUCCESS, REFUSED)
            if not (figures := figures - (drawn.status == SUCCESS)):
                break
        return ran.status


def test_well_formed_configs(command):
    statuses = Counter()

    @examples(any_config.well_formed, 30)
    def each(case):
        statuses[take_through(case, command)] += 1

    each()
    assert statuses[SUCCESS] > statuses.total() / 2, statuses


def test_slightly_wrong_configs(command):
    statuses = Counter()

    @examples(any_config.slightly_wrong, 60)
    def each(case):
        statuses[take_through(case, command)] += 1

    each()
    assert statuses[SUCCESS] and statuses[REFUSED], statuses


def keys_given(value):
    """The keys that were written in a loaded config, each with the class of its section."""
    if isinstance(value, BaseModel):
        for key in value.model_fields_set:
            yield type(value).__name__, key
            yield from keys_given(getattr(value, key))
    elif isinstance(value, dict):
        for each in value.values():
            yield from keys_given(each)


def test_the_configs_use_every_key_of_the_schema():
    schema = json_schema()
    sections = {"Config": schema, **schema["$defs"]}
    unused = {(name, key) for name, each in sections.items() for key in each.get("properties", ())}
    unused.remove(("OwnTerms", "kernel"))  # It is there only to be refused with advice.
    for number in range(3000):
        written = any_config.well_formed_case(random.Random(number)).config
        with contextlib.suppress(InputError):
            unused -= set(keys_given(config_from_yaml(as_yaml(written))))
            for values in written.get("sweep", {}).get("parameters", {}).values():
                unused -= {("Range", key) for key in values}
        if not unused:
            break
    assert not unused, "write these keys in any_config.py"
