"""Excel, Parquet, SPSS, Stata and R files, each through the library that knows it."""

import warnings
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

from hartjax.data.columns import level_positions
from hartjax.data.files.grid import Row
from hartjax.data.files.text import check_size
from hartjax.errors import listing, quoted
from hartjax.extras import require


@contextmanager
def _reading(path: Path, kind: str) -> Iterator[None]:
    """Each library has exceptions of its own for a damaged file."""
    try:
        yield
    except (ImportError, MemoryError):
        raise
    except Exception as error:
        raise ValueError(
            f"Cannot read {path} as {kind} ({error}). Save it again, without a password."
        ) from error


def sheet_rows(path: Path, sheet: str | None) -> Iterator[Row]:
    """The rows of the named sheet, or of the only one that holds a table."""
    calamine = require("python_calamine", "files")
    if zipfile.is_zipfile(path):
        with _reading(path, "a workbook"), zipfile.ZipFile(path) as archive:
            sizes = {member.filename: member.file_size for member in archive.infolist()}
        check_size(path, sum(sizes.values()))
        if not sizes.keys() & {"[Content_Types].xml", "content.xml"}:
            raise ValueError(f"{path} is a zip archive of {listing(sizes, 3)}. Unpack it first.")
    with _reading(path, "a workbook"), path.open("rb") as stream:
        workbook = calamine.CalamineWorkbook.from_filelike(stream)
        sheets = {name: workbook.get_sheet_by_name(name) for name in workbook.sheet_names}
    tables = {name: found for name, found in sheets.items() if min(found.height, found.width) > 1}
    chosen = _choose(tables if tables and sheet is None else sheets, sheet, path)
    rows = chosen.to_python(skip_empty_area=False)
    # As text, TRUE stays apart from the number 1, which Python holds equal to it.
    return enumerate(([str(c) if isinstance(c, bool) else c for c in row] for row in rows), start=1)


def read_arrow(path: Path, parquet: bool) -> pd.DataFrame:
    require("pyarrow", "files")
    with _reading(path, "Parquet" if parquet else "Feather"):
        frame = pd.read_parquet(path) if parquet else pd.read_feather(path)
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    return frame.reset_index(named) if named else frame


def read_labelled(path: Path, stata: bool, encoding: str | None, labels: bool) -> pd.DataFrame:
    """An SPSS or Stata file. Codes that all have a label become levels, unless they are 0/1."""
    pyreadstat = require("pyreadstat", "files")
    read = pyreadstat.read_dta if stata else pyreadstat.read_sav
    with _reading(path, "a Stata file" if stata else "an SPSS file"):
        frame, metadata = read(str(path), encoding=encoding)
    for name, labelled in metadata.variable_value_labels.items() if labels else ():
        codes = set(frame[name].dropna().unique())
        if codes <= set(labelled) and not codes <= {0, 1}:
            levels = pd.Index([labelled[code] for code in sorted(codes)]).unique()
            frame[name] = pd.Categorical(frame[name].map(labelled), categories=levels)
    return frame


def read_r(path: Path) -> dict[str, Any]:
    """The objects of an .rda or .RData file by name, or that of an .rds file under the file's."""
    rdata = require("rdata", "files")
    single = path.suffix.lower() == ".rds"
    constructors = {**rdata.conversion.DEFAULT_CLASS_MAP, "Date": _r_dates, "POSIXct": _r_times}
    with _reading(path, "an R file"), warnings.catch_warnings():
        # It warns of each class without a Python twin, such as a tibble, yet reads it.
        warnings.simplefilter("ignore", UserWarning)
        read = rdata.read_rds if single else rdata.read_rda
        content = read(path, constructor_dict=constructors, default_encoding="utf-8")
    return {path.stem: content} if single else {str(key): item for key, item in content.items()}


def read_r_table(path: Path, name: str | None) -> pd.DataFrame:
    """The named data frame, such as "bank$demo", or the only one."""
    return _choose(dict(_r_frames(read_r(path), "")), name, path).reset_index(drop=True)


def _r_frames(objects: Mapping[str, Any], prefix: str) -> Iterator[tuple[str, pd.DataFrame]]:
    for name, item in objects.items():
        if isinstance(item, pd.DataFrame):
            yield f"{prefix}{name}", item
        elif isinstance(item, Mapping):
            yield from _r_frames(item, f"{prefix}{name}$")


def _r_dates(days: Any, attributes: Mapping[str, Any]) -> pd.DatetimeIndex:
    return pd.to_datetime(pd.Index(days, dtype=float), unit="D")


def _r_times(seconds: Any, attributes: Mapping[str, Any]) -> pd.DatetimeIndex:
    return pd.to_datetime(pd.Index(seconds, dtype=float), unit="s")


def _choose(tables: dict[str, Any], name: str | None, path: Path) -> Any:
    if not tables:
        raise ValueError(f"{path} holds no table. For bayesm's list of units, use from_bayesm.")
    if name is None and len(tables) == 1:
        return next(iter(tables.values()))
    position = -1 if name is None else level_positions(list(tables), [str(name)])[0]
    if position < 0:
        found = "several tables" if name is None else f"no table {quoted(name)}"
        raise ValueError(f"{path} holds {found}. Choose among {listing(tables, 20)} with sheet=.")
    return list(tables.values())[position]
