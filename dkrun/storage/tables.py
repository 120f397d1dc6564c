"""A density from a text table, as NumPy, pandas, R or a spreadsheet saves it.

A table is some lines of titles, perhaps a header, and then rows of numbers. A title can look like
a header, so a header picks columns only if the numbers under its x do look like positions.
"""

import collections
import csv
import itertools
import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dkrun.config.text import decode, tidy
from dkrun.config.values import DASHES
from dkrun.errors import InputError
from dkrun.numerics.buffers import Array

#: Where several separators fit equally well, the first is taken. Spaces in a row count as one.
_SEPARATORS = ";\t|, "
#: The separator and the columns of numbers are judged by this many lines at the end.
_SAMPLE = 50

#: What a spreadsheet writes for a formula that failed, in its commonest languages.
_ERROR = (
    r"#(?:N/[ABD]|NV|Н/Д|[¡¿]?(?:DIV/0|VALUE|REF|NAME|NUM|NULL|SPILL|CALC|ERROR"
    r"|WERT|BEZUG|ZAHL|VALEUR|VALORE?|NOMBRE|NOM)[!?])"
)
_MISSING = re.compile(rf"{_ERROR}|Err:\d+|NA|[Nn]/[Aa]|[Nn]\.[AaDd]\.")
#: A line up to its comment. A # starts none inside a quoted note, or in an error cell.
_CONTENT = re.compile(rf'(?:"[^"#][^"]*"|{_ERROR}(?= *(?:$|[-,;|\t"#.\d]))|[^#])*')
#: A row ends at the first line break that is not inside a quoted cell.
_ROW = re.compile(r'((?:(?<![^,;\t|\n])"(?:[^"]|"")*+"(?=[,;\t|\n])|.)*+)\n')
_DECLARED_SEPARATOR = re.compile(r'"?sep=(.)"?[,;\s]*', re.IGNORECASE)

_UNIT = re.compile(r"\([^)]*\)|\[[^]]*\]")
_X = re.compile(r"(x|z|pos|position|coordinate|distance|(cell )?cent(re|er)s?)( \w+)?")
_DENSITY = re.compile(r"(initial |start |number )?(density|rho|ρ|concentration)( ?0| of \w+)?")
_INDEX = re.compile(r"|unnamed: 0|index|i|row|cell")
#: With one of these between its words, a line is a title and no header.
_CONJUNCTIONS = frozenset(("and", "against", "at", "of", "over", "versus", "vs", "vs."))
_NOTES = re.compile(r"(note|comment|remark)s?")
#: Cells that are no notes, as they change what the number before them means.
_POWER_OF_TEN = re.compile(r"[x×*] ?10.*|[eE][-+]?\d+")
_UNIT_CELL = re.compile(r"[pnuµμmck]?(M|mol|g|m)(/\w+)?")


class _Row(NamedTuple):
    line: int
    cells: list[str]
    #: The cells that are numbers, by their column.
    numbers: dict[int, float]

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""


def read_table(path: Path) -> Array:
    """The numbers by row and column, without titles, comments, notes and row numbers.

    A single row or column has one axis. Where a header names x, the columns are x and the density.
    """
    lines = _lines(tidy(decode(path.read_bytes())).translate(DASHES))
    contents = [_without_comment(line) for line in lines]
    separator = _separator(contents)
    filled = ((n, text) for n, text in enumerate(contents, 1) if text.strip(_SEPARATORS + '"'))
    rows = _without_titles([_row(line, text, separator) for line, text in filled])
    if not rows:
        raise InputError(f"{path} holds no numbers")
    columns = _columns_of_numbers(rows)
    labels = _header(lines[: rows[0].line - 1], separator, columns[-1] + 1)
    try:
        _refuse_units(rows, columns)
        columns = _chosen(rows, columns, labels)
        table = _values(rows, columns, labels)
        if len(columns) == 1:
            _refuse_positions(table[:, 0], rows, columns[0], labels)
    except InputError as error:
        raise InputError(f"{path}, {error}") from None
    return table.ravel() if 1 in table.shape else table


def _lines(text: str) -> list[str]:
    """A row with line breaks in a quoted note becomes one line. Empty ones keep up the count."""
    rows = _ROW.findall(text + "\n") if '"' in text else text.split("\n")
    return [line for row in rows for line in (row.replace("\n", " "), *[""] * row.count("\n"))]


def _without_comment(line: str) -> str:
    content = _CONTENT.match(line) if "#" in line else None
    return content[0] if content else line


def _split(text: str, separator: str) -> list[str]:
    if separator != "\t":
        text = re.sub(" +", " ", text.strip())
    cells = next(csv.reader([text], delimiter=separator, skipinitialspace=True), [])
    return [cell.strip() for cell in cells]


def _row(line: int, text: str, separator: str) -> _Row:
    cells = _split(text, separator)
    numbers = {i: value for i, cell in enumerate(cells) if (value := _number(cell)) is not None}
    return _Row(line, cells, numbers)


def _number(cell: str) -> float | None:
    """A comma that is left inside a cell marks decimals."""
    try:
        return float(cell if "." in cell or cell.endswith(",") else cell.replace(",", "."))
    except ValueError:
        return None


def _is_word(cell: str) -> bool:
    """Whether a cell is text, and not a number, a mistyped number or the mark of a missing one."""
    is_text = re.match(r"\W*[^\W\d]", cell) and not _MISSING.fullmatch(cell)
    return bool(is_text) and _number(cell) is None


def _separator(contents: Sequence[str]) -> str:
    """The one that Excel's `sep=` line declares, or that yields the most numbers side by side."""
    if declared := _DECLARED_SEPARATOR.fullmatch(contents[0]):
        return declared[1]
    sample = [text for text in contents if text.strip(_SEPARATORS)][-_SAMPLE:]

    def adjacent_numbers(separator: str) -> int:
        rows = (_row(0, text, separator) for text in sample)
        return sum(c - min(row.numbers) == i for row in rows for i, c in enumerate(row.numbers))

    present = [mark for mark in _SEPARATORS if mark == " " or any(mark in text for text in sample)]
    # If every line is one number, and the last has no comma, the other commas mark decimals.
    data = [text.strip(' \t"') for text in sample if re.match(r'[\s"]*-?\d', text)]
    if data and "," not in data[-1] and None not in map(_number, data):
        present = [mark for mark in present if mark != ","]
    return max(present, key=adjacent_numbers)


def _usual_columns(rows: Sequence[_Row]) -> tuple[int, ...]:
    """The columns in which most rows have their numbers."""
    found = collections.Counter(tuple(row.numbers) for row in rows[::-1][:_SAMPLE] if row.numbers)
    return found.most_common(1)[0][0] if found else ()


def _without_titles(rows: list[_Row]) -> list[_Row]:
    """The rows from the first one of data on. A row with a faulty cell is data, and no title."""
    if not (usual := _usual_columns(rows)):
        return [row for row in rows if any(map(_MISSING.fullmatch, row.cells))]

    def is_title(row: _Row) -> bool:
        cells = [row.cell(column) for column in usual]
        if row.numbers.keys().isdisjoint(usual):
            return not any(map(_MISSING.fullmatch, cells))
        return usual[0] not in row.numbers and any(map(_is_word, cells))

    # All above a header is a title, and all numbers below it are data. Two full rows are a table.
    full_rows, header = 0, None
    for i, row in enumerate(rows):
        if (full_rows := full_rows + (row.numbers.keys() >= set(usual))) > 1:
            break
        if not row.numbers and len(row.cells) > usual[-1] and _names_a_column(row.cells):
            header = i
    if header is not None:
        return list(itertools.dropwhile(lambda r: not r.numbers and is_title(r), rows[header:]))
    rows = list(itertools.dropwhile(is_title, rows))
    # pandas numbers the columns that have no names, and leaves the corner above its index empty.
    numbered = ["", *map(str, range(len(rows[0].cells) - 1))]
    return rows[1:] if rows[1:] and rows[0].cells == numbered and rows[1].cell(0) == "0" else rows


def _columns_of_numbers(rows: Sequence[_Row]) -> list[int]:
    """Every column but those of notes, and the empty ones on either side of the table."""
    usual, after_notes = _usual_columns(rows), False
    columns: list[int] = []
    for column in range(max(len(row.cells) for row in rows)):
        cells = [cell for row in rows if (cell := row.cell(column))]
        if cells and all(map(_is_word, cells)):
            after_notes = bool(columns)
        elif column in usual or not after_notes:  # A note may hold separators and numbers.
            columns.append(column)
    filled = [column for column in columns if any(row.cell(column) for row in rows)]
    return [column for column in columns if filled[0] <= column <= filled[-1]]


def _named(name: re.Pattern[str], labels: Sequence[str]) -> list[int]:
    """The columns with this name, in any letter case and with any unit."""
    plain = (unicodedata.normalize("NFKC", label).casefold().replace("_", " ") for label in labels)
    bare = (re.split(r"/| in | per ", _UNIT.sub("", label))[0].strip() for label in plain)
    return [column for column, label in enumerate(bare) if name.fullmatch(label)]


def _names_a_column(labels: Sequence[str]) -> bool:
    return bool(_named(_X, labels) or _named(_DENSITY, labels))


def _words(labels: Sequence[str]) -> int:
    """How many labels there are besides those of notes."""
    return len(labels) - len(_named(_NOTES, labels))


def _header(titles: Sequence[str], separator: str, fewest: int) -> list[str]:
    """The labels in the last title or comment that names a column, or else in the last title.

    A header has at least the `fewest` labels. More words than that, notes aside, are a sentence.
    """
    for title in reversed(titles):
        text = re.sub(r"^ *[#%]+ *(columns:)?", "", _UNIT.sub("", title), flags=re.IGNORECASE)
        for mark in separator + _SEPARATORS:
            labels = _split(text, mark)
            fits = len(labels) >= fewest and (mark != " " or _words(labels) <= max(2, fewest))
            if fits and _CONJUNCTIONS.isdisjoint(labels) and _names_a_column(labels):
                return labels
    last = next((text for title in titles[::-1] if (text := _without_comment(title)).strip()), "")
    labels = _split(last, separator)
    return labels if len(labels) >= fewest and separator != " " else []


def _chosen(rows: Sequence[_Row], columns: list[int], labels: Sequence[str]) -> list[int]:
    """The columns to read, in the order in which they are returned."""
    first = [row.numbers.get(columns[0]) for row in rows]
    counts = any(first == list(range(start, start + len(rows))) for start in (0, 1))
    if counts and columns[1:] and columns[0] in _named(_INDEX, labels):
        columns = columns[1:]
    notes = _named(_NOTES, labels) if _names_a_column(labels) else []
    columns = [column for column in columns if column not in notes] or columns
    match _named(_X, labels):
        case [x] if _is_monotonic([row.numbers[x] for row in rows if x in row.numbers]):
            # Without a name for the density, it may be any column, and also an empty one.
            empty = [c for c in range(len(labels)) if not any(row.cell(c) for row in rows)]
            columns += [c for c in empty if labels[c] and c not in (*columns, *notes)]
            others = _named(_DENSITY, labels) or [column for column in columns if column != x]
            if len(others) == 1:
                return [x, *others]
    return columns


def _is_monotonic(values: Sequence[float]) -> bool:
    pairs = list(itertools.pairwise(values))
    return bool(pairs) and (all(a < b for a, b in pairs) or all(a > b for a, b in pairs))


def _values(rows: Sequence[_Row], columns: Sequence[int], labels: Sequence[str]) -> Array:
    """These columns' numbers, with the axes (row, column); an InputError for any other cell."""
    for row, column in itertools.product(rows, columns):
        if column in row.numbers:
            continue
        if cell := row.cell(column):
            remedy = "; mend the formula in the spreadsheet" * bool(re.fullmatch(_ERROR, cell))
            raise InputError(f"line {row.line}: {cell!r} is not a number{remedy}")
        label = f" ({labels[column]})" if column < len(labels) and labels[column] else ""
        hint = ". If a comma marks decimals, write them with a point"
        short = column >= len(row.cells) and not label
        raise InputError(f"line {row.line}: column {column + 1}{label} is empty{hint * short}")
    _refuse_thousands(rows, columns)
    return np.array([[row.numbers[column] or 0.0 for column in columns] for row in rows])


def _refuse_units(rows: Sequence[_Row], columns: Sequence[int]) -> None:
    """A power of ten after a number, or a unit that changes from row to row, cannot be skipped."""
    for column in {column + 1 for column in columns}.difference(columns):
        units = [row.cell(column) for row in rows if _UNIT_CELL.fullmatch(row.cell(column))]
        for row in rows:
            cell = row.cell(column)
            if _POWER_OF_TEN.fullmatch(cell) or (cell in units and cell != units[0]):
                raise InputError(
                    f"line {row.line}: {cell!r} changes the number before it. Write all numbers "
                    "of a column in one unit, and a power of ten as in 5e-3"
                )


def _refuse_thousands(rows: Sequence[_Row], columns: Sequence[int]) -> None:
    """1,200 may be 1200 if other numbers have a point, or if they are whole and in the hundreds."""
    cells = [(row.line, row.cells[column]) for row in rows for column in columns]
    marked = [(line, cell) for line, cell in cells if "." in cell or "," in cell]
    doubtful = [each for each in marked if re.fullmatch(r"-?[1-9]\d{0,2}[.,]\d{3}", each[1])]
    marks = {mark for _, cell in marked for mark in ".," if mark in cell}
    hundreds = doubtful == marked and any(re.fullmatch(r"[1-9]\d\d", cell) for _, cell in cells)
    if doubtful and (len(marks) > 1 or (hundreds and marks == {","})):
        line, cell = doubtful[0]
        raise InputError(
            f"line {line}: {cell!r} may have decimals or thousands. Save the table with a point "
            "for decimals, and without a thousands separator"
        )


def _refuse_positions(
    values: Array, rows: Sequence[_Row], column: int, labels: Sequence[str]
) -> None:
    """A lone column may be x or the row numbers, beside a density that is missing."""
    densities, width = _named(_DENSITY, labels), max(len(row.cells) for row in rows)
    if len(densities) == 1 and densities[0] < width:
        _values(rows, densities, labels)
    positions = _named(_X, labels)
    is_named = densities == [column] and all(x < width for x in positions)
    if (positions or width > 1) and not is_named and _is_evenly_spaced(values):
        raise InputError(
            f"line {rows[0].line} on: the only numbers are evenly spaced, like positions, so the "
            "density seems to be missing. If they are the density, give them the header `density`"
        )


def _is_evenly_spaced(values: Array) -> bool:
    """Whether they rise in equal steps, as far as rounded numbers do."""
    if len(values) < 2 or not np.isfinite(values).all():
        return False
    even, step = np.linspace(values[0], values[-1], len(values), retstep=True)
    return bool(np.abs(values - even).max() < 0.2 * step)
