"""Relative links lead to a file, and to a heading in it."""

import re
from urllib.parse import unquote

import pytest

from tests.docs.pages import PAGES, ROOT, prose


def links(page):
    targets = re.findall(r"\]\(([^)\s]+)", re.sub(r"`[^`\n]*`", "", prose(page)))
    return [target for target in targets if not re.match(r"[a-z]+:", target)]


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def resolves(page, link):
    path, _, anchor = unquote(link).partition("#")
    target = page.parent / path if path else page
    return target.exists() and (not anchor or anchor in anchors(target))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_relative_links_resolve(page):
    assert [link for link in links(page) if not resolves(page, link)] == []


def test_a_broken_link_would_be_noticed():
    assert resolves(PAGES[0], "docs/config.md#keys")
    assert not resolves(PAGES[0], "docs/config.md#no-such-heading")
    assert not resolves(PAGES[0], "docs/no-such-page.md")


def test_the_readme_lists_every_page():
    readme, *others = PAGES
    assert {page.relative_to(ROOT).as_posix() for page in others} <= set(links(readme))
