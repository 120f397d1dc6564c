"""The manual's configs, commands and Python snippets run. Each page starts in a new folder."""

import shutil
from pathlib import Path

import pytest
import yaml

from dkrun import load_config
from dkrun.runner import timing
from tests.cli.conftest import TINY
from tests.docs.pages import PAGES, ROOT, blocks, commands
from tests.storage.test_reading import FIXTURES

#: The share of its span that a shrunk run covers.
SHARE = 1e-3


def shrunk(arguments):
    """The command with a short span, few frames and a coarse figure. Swept values all stay."""
    command = arguments[0]
    if command == "plot":
        return [*arguments, "--dpi", "40"]
    if command not in ("simulate", "sweep", "check", "converge"):
        return arguments
    given = [arguments[i + 1] for i, word in enumerate(arguments) if word == "--set"]
    config = load_config(arguments[1], given)
    time = config.time
    settings = [
        f"time.end={time.start + SHARE * (time.end - time.start)}",
        f"realizations={min(config.realizations, 2)}",
        *("output.snapshots=2", "output.samples=5"),
        *("output.average_from=null", "output.first_time=null"),
    ]
    workers = [] if command == "check" else ["--workers", "1"]
    return [*arguments, *workers, *(f"--set={setting}" for setting in settings)]


def follow(page, dkrun, adapt):
    """Run a page's commands and snippets in order. Return the commands' output, and the names."""
    printed, names = "", {}
    for language, text in blocks(page, "sh", "python"):
        if language == "python":
            exec(compile(text, page.name, "exec"), names)
            continue
        for arguments in commands(text):
            status, out, err = dkrun("", *adapt(arguments))
            assert status == 0, f"dkrun {' '.join(arguments)}: {err}"
            printed += out
    return printed, names


RESULTS, TUTORIAL = ROOT / "docs/results.md", ROOT / "docs/tutorial.md"
RUNNABLE = [
    page
    for page in PAGES
    if blocks(page, "python") or any(commands(text) for _, text in blocks(page, "sh"))
]
CONFIGS = {
    f"{page.name}-{index}": text
    for page in PAGES
    for index, (_, text) in enumerate(blocks(page, "yaml"))
}


@pytest.mark.parametrize("page", [p for p in RUNNABLE if p != RESULTS], ids=lambda page: page.name)
def test_commands_and_snippets_run(page, dkrun, monkeypatch):
    monkeypatch.setattr(timing, "PROBE_SECONDS", 0.002)
    follow(page, dkrun, shrunk)
    assert list(Path().glob("*.h5")), "the page has made no result"


def test_the_three_readers_of_the_result_page_agree(dkrun):
    shutil.copytree(FIXTURES, ".", dirs_exist_ok=True)
    _, names = follow(RESULTS, dkrun, shrunk)
    assert (names["last"] == names["density"]).all()
    assert (names["last"] == names["final"].values).all()
    assert list(names["table"].structure_peak) == [row["structure_peak"] for row in names["rows"]]


@pytest.mark.parametrize("text", CONFIGS.values(), ids=CONFIGS)
def test_configs_run(text, dkrun):
    """A block that shows only some sections takes the others from a tiny config."""
    shown = yaml.safe_load(text)
    if not {"model", "framework", "grid", "time"} <= shown.keys():
        text = yaml.safe_dump(yaml.safe_load(TINY) | shown, sort_keys=False)
    Path("shown.yaml").write_text(text, encoding="utf-8")
    sweep = load_config("shown.yaml").sweep
    arguments = ["sweep" if sweep else "simulate", "shown.yaml"]
    for key, values in sweep.values().items() if sweep else ():
        arguments += ["--set", f"sweep.parameters.{key}={list(values[:2])}"]
    status, out, err = dkrun("", *shrunk(arguments))
    assert status == 0, err
    assert "complete" in out


def test_the_tutorial_shows_the_shipped_example():
    ((_, text),) = blocks(TUTORIAL, "yaml")
    assert load_config(yaml.safe_load(text)) == load_config(ROOT / "configs/hysteresis.yaml")


@pytest.mark.validate
def test_the_tutorial_at_full_size_prints_what_it_quotes(dkrun):
    printed, _ = follow(TUTORIAL, dkrun, list)
    quoted = {line for _, text in blocks(TUTORIAL, "text") for line in text.splitlines()}
    assert quoted
    assert quoted <= {line.strip() for line in printed.splitlines()}
    for name in ("crystal.png", "hysteresis.png", "hysteresis-density.png", "hysteresis.csv"):
        assert Path(name).stat().st_size
