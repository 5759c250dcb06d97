"""Names the files behind a fault that shows only after they have been read."""

import functools
import inspect
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import ParamSpec, TypeVar

Files = Mapping[str, str]
"""The path of each table that came from a file, by the name of its argument."""

Arguments = ParamSpec("Arguments")
Data = TypeVar("Data")

_MAIN_TABLES = ("frame", "path", "source", "design")
_TABLES = (*_MAIN_TABLES, "responses", "labels", "characteristics")
_LEAD = "\nRead from: "


@contextmanager
def naming(files: Files) -> Iterator[None]:
    """Add the files to the message of a `ValueError` that names none yet."""
    try:
        yield
    except ValueError as error:
        message = str(error)
        if files and not any(text in message for text in (_LEAD, *files.values())):
            names = [
                path if role in _MAIN_TABLES else f"{path} ({role})" for role, path in files.items()
            ]
            error.args = (message + _LEAD + ", ".join(names),)
        raise


def remember(data: Data, files: Files) -> Data:
    """Leave the files with new data, for the faults that a fit or a prediction finds."""
    object.__setattr__(data, "_files", files)
    return data


def reads_files(constructor: Callable[Arguments, Data]) -> Callable[Arguments, Data]:
    """For a `from_` method, any of whose tables may be given as a path."""
    positional = list(inspect.signature(constructor).parameters)

    @functools.wraps(constructor)
    def construct(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Data:
        given = dict(zip(positional, args, strict=False)) | kwargs
        files = {
            role: str(Path(table).expanduser())
            for role in _TABLES
            if isinstance(table := given.get(role), str | PathLike)
        }
        with naming(files):
            return remember(constructor(*args, **kwargs), files)

    return construct
