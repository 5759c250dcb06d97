"""The one CSV writer: users' labels stay text when a spreadsheet opens the file."""

import csv
import os
import re

import pandas as pd

from hartjax.files import atomic_write

_FORMULA_START = re.compile(r"[\t\r]|\s*[=+\-@\uff1d\uff0b\uff0d\uff20]")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")


def write_csv(frame: pd.DataFrame, path: str | os.PathLike[str], *, index: bool = False) -> None:
    """Write `frame` atomically, with an apostrophe before any text that would run as a formula."""
    table = frame.reset_index() if index else frame.copy()
    for position, dtype in enumerate(table.dtypes):
        if dtype.kind not in "biufmM":
            cells = table.iloc[:, position].astype(object)
            table.isetitem(position, pd.array([_as_text(cell) for cell in cells], dtype=object))
    header = [str(_as_text(name)) for name in table.columns]
    # Quoting all text keeps a label whole where a spreadsheet splits on semicolons or tabs.
    text = table.to_csv(
        index=False, header=header, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n"
    )
    with atomic_write(path) as stream:
        # Excel reads UTF-8 only after a byte-order mark, which plain ASCII can do without.
        stream.write(text.encode("ascii" if text.isascii() else "utf-8-sig"))


def _as_text(cell: object) -> object:
    if isinstance(cell, str) and _FORMULA_START.match(cell) and not _NUMBER.fullmatch(cell):
        return "'" + cell
    return cell
