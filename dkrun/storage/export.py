"""The summary as a CSV table."""

import csv
import io
from typing import TextIO

from dkrun.errors import InputError
from dkrun.storage.output_file import Location, prepare, replace
from dkrun.storage.result import Result


def export_table(result: Result, stream: TextIO) -> None:
    """Write one row per point, branch and framework, with empty cells where nothing applies."""
    rows = result.summary()
    writer = csv.writer(stream, lineterminator="\n")
    writer.writerow(map(_cell, rows[0]))
    writer.writerows(map(_cell, row.values()) for row in rows)


def save_table(result: Result, output: Location) -> None:
    """Write the table to a file. Only a .csv is ever replaced."""
    target = prepare(output, [result.path])
    if target.is_file() and target.suffix.lower() != ".csv":
        raise InputError(f"{target} exists and is not a .csv table; choose another name with -o")
    table = io.StringIO()
    export_table(result, table)
    replace(target, table.getvalue().encode())


def _cell(value: object) -> object:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")):
        return f"'{value}"  # A spreadsheet would take it for a formula.
    return value
