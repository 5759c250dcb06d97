"""The one door through which tables come in, from a file or from another library's frame."""

from os import PathLike
from typing import Any

import pandas as pd

Table = Any


def read_table(path: str | PathLike[str]) -> pd.DataFrame:
    """Read a table."""
    return pd.read_csv(path, keep_default_na=False, na_values=[""])


def as_frame(table: Table, what: str) -> pd.DataFrame:
    """A pandas frame with text headers, from a frame or a path."""
    if isinstance(table, str | PathLike):
        return read_table(table)
    return pd.DataFrame(table).rename(columns=str)
