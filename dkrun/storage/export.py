"""The summary as a CSV table."""

import csv
from typing import TextIO

from dkrun.storage.result import Result


def export_table(result: Result, stream: TextIO) -> None:
    """Write one row per point, branch and framework, with empty cells where nothing applies."""
    rows = result.summary()
    writer = csv.writer(stream, lineterminator="\n")
    writer.writerow(map(_cell, rows[0]))
    writer.writerows(map(_cell, row.values()) for row in rows)


def _cell(value: object) -> object:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")):
        return f"'{value}"  # A spreadsheet would take it for a formula.
    return value
