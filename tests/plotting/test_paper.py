"""The paper's configs, and the table that is computed from their results."""

import re

import pytest

import dkrun
from dkrun.config import expand, load_config
from scripts import figures, pages, validation

NAMES = list(figures.CONFIGS)


def run(name, folder, *settings):
    config = load_config(figures.CONFIGS[name], settings)
    return dkrun.sweep(config, folder / f"{name}.h5", workers=1, quiet=True)


@pytest.mark.parametrize("name", NAMES)
def test_each_config_is_valid_and_its_quick_form_is_the_same_system(name):
    path = figures.CONFIGS[name]
    full, quick = load_config(path), load_config(path, figures.QUICK.get(name, "").split())
    assert 1 < len(expand(quick)) <= len(expand(full))
    assert (quick.framework, quick.grid.length) == (full.framework, full.grid.length)
    assert (full.scheme == "published") == name.endswith("_published")


def test_every_figure_has_its_configs():
    sources = {name for names, _ in figures.FIGURES.values() for name in names}
    assert sources == set(figures.QUICK) <= set(NAMES)


def test_the_table_is_measured_and_says_what_was_not_run(tmp_path):
    for name in ("model1_seeds", "model1_seeds_published"):
        run(name, tmp_path, "grid.shape=30", "framework=dk", "output.samples=301", "time.dt=5e-5")
    page = tmp_path / "page.md"
    page.write_text(f"before\n{validation.BEGIN}\nstale\n{validation.END}\nafter\n")
    validation.update_page(tmp_path, page)
    text = page.read_text(encoding="utf-8")
    assert re.fullmatch(r"before\n.*\nafter\n", text, re.DOTALL)
    assert "stale" not in text
    rows = [line.strip("| ").split(" | ") for line in text.splitlines() if "variance/exact" in line]
    default, published = (float(cell.split()[0]) for cell in rows[0][3:])
    assert (default, published) == pytest.approx((1, 0.5), abs=0.1)
    assert rows[1][1:2] + rows[1][3:] == ["particles", "not run", "not run"]


def test_a_page_without_markers_is_left_alone(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("mine")
    with pytest.raises(SystemExit, match="needs the lines"):
        pages.replace_part(page, "validation table", "new")
    assert page.read_text() == "mine"
