"""A density from a text table, as NumPy or a spreadsheet saves it."""

import csv
from pathlib import Path

import numpy as np

from dkrun.config.text import decode, tidy
from dkrun.config.values import DASHES
from dkrun.errors import InputError
from dkrun.numerics.buffers import Array


def read_table(path: Path) -> Array:
    """The numbers, by row and column, without comments, empty lines and any lines of titles.

    Beside semicolons or tabs, and in quotes, a comma marks decimals.
    """
    lines = tidy(decode(path.read_bytes())).translate(DASHES).split("\n")
    numbered = [
        (n, text) for n, line in enumerate(lines, 1) if (text := line.split("#")[0].strip())
    ]
    last = next((text for _, text in reversed(numbered) if text.strip(",;\t ")), "")
    separator = next((mark for mark in ";\t," if mark in last), " ")
    rows: list[list[float]] = []
    for number, text in numbered:
        cells = [cell.strip() for cell in next(csv.reader([text], delimiter=separator))]
        while cells and not cells[-1]:
            cells.pop()
        cells = [cell for cell in cells if cell or separator != " "]
        values = [_number(cell) for cell in cells]
        if not cells or (not rows and all(value is None for value in values)):
            continue
        if None in values:
            raise InputError(
                f"{path}, line {number}: {cells[values.index(None)]!r} is not a number"
            )
        if rows and len(values) != len(rows[0]):
            raise InputError(
                f"{path}, line {number}: there are {len(values)} values, but {len(rows[0])} in the "
                "rows above. If a comma marks decimals, write them with a point"
            )
        rows.append([value or 0.0 for value in values])
    if not rows:
        raise InputError(f"{path} holds no numbers")
    return np.array(
        rows[0] if len(rows) == 1 else [row[0] if len(row) == 1 else row for row in rows]
    )


def _number(cell: str) -> float | None:
    try:
        return float(cell if "." in cell else cell.replace(",", "."))
    except ValueError:
        return None
