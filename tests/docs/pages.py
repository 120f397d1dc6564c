"""The manual's pages, and what is in them."""

import re
import shlex
import textwrap
from pathlib import Path

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]

_FENCED = re.compile(r"^ *```(\w*)\n(.*?)^ *```$", re.DOTALL | re.MULTILINE)


def blocks(page, *languages):
    """The language and text of each fenced block in one of these languages."""
    found = _FENCED.findall(page.read_text(encoding="utf-8"))
    return [(language, textwrap.dedent(text)) for language, text in found if language in languages]


def prose(page):
    return _FENCED.sub("", page.read_text(encoding="utf-8"))


def commands(script):
    """The arguments of each `dkrun` command. Other programs, such as make and pip, are not run."""
    lines = script.replace("\\\n", " ").splitlines()
    return [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("dkrun ")]
