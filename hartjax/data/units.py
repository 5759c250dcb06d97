"""Joins the units of the choices with those of the characteristics."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int

from hartjax.data.columns import twin_notes, with_columns
from hartjax.data.ids import factorize, factorize_ids, label, match_units
from hartjax.errors import counted, listing, quoted


class Units(NamedTuple):
    characteristics: pd.DataFrame  # indexed by the sorted units
    of_row: Int[np.ndarray, " row"]
    notes: list[str]


def join_units(
    ids: pd.Series, characteristics: pd.DataFrame | None, where: str = "the choices"
) -> Units:
    """All units, from the main table's unit column and a table with that and a row a unit."""
    name = str(ids.name)
    of_row, choosers = _sorted_ids(ids, where)
    notes = twin_notes(name, choosers) if pd.api.types.is_string_dtype(choosers) else []
    if characteristics is None:
        return Units(pd.DataFrame(index=choosers.rename(name)), of_row, notes)

    people = _by_unit(characteristics, name)
    known = match_units(choosers, people.index)
    if (known < 0).all():
        raise ValueError(
            f"No id in column {quoted(name)} is in both tables: there are "
            f"{listing(choosers, 3)} in {where}, and {listing(people.index, 3) or 'none'} in the "
            "characteristics. Spell the ids alike in both."
        )
    others = people.index[known < 0]
    everyone = choosers.append(others) if len(others) else choosers
    position, units = factorize(everyone.to_series())
    described = position[np.where(known < 0, len(choosers) + np.cumsum(known < 0) - 1, known)]
    people = people.set_axis(described).reindex(range(len(units))).set_axis(units.rename(name))

    if unnamed := [column for column in people.columns if column.startswith("Unnamed: ")]:
        people = people.drop(columns=unnamed)
        notes.append(f"Characteristics without a header are left out: {listing(unnamed)}.")
    if len(lacking := units.delete(described)) and len(people.columns):
        notes.append(
            f"The characteristics have no row for {counted(len(lacking), 'unit')} of {where} "
            f"({listing(lacking, 5)}). All their characteristics count as missing."
        )
    return Units(people, position[of_row], notes)


def characteristics_within(
    table: pd.DataFrame, unit: str, names: list[str], where: str
) -> pd.DataFrame:
    """A row per unit, from columns that repeat a unit's characteristics on each of its rows."""
    table = with_columns(table, [unit, *names], where)[[unit, *names]]
    codes, ids = factorize_ids(table[unit], where)
    for name in names:
        values = factorize(table[name])[0]
        counts = pd.Series(values[values >= 0]).groupby(codes[values >= 0]).nunique()
        if (counts > 1).any():
            first = counts.index[counts > 1][0]
            raise ValueError(
                f"Characteristic {quoted(name)} varies within unit {quoted(label(ids[first]))}. "
                "A characteristic has one value a unit: correct it, or leave it out."
            )
    return table.groupby(codes).first()


def _sorted_ids(ids: pd.Series, where: str) -> tuple[Int[np.ndarray, " row"], pd.Index]:
    categorical = isinstance(ids.dtype, pd.CategoricalDtype)
    return factorize_ids(ids.astype(object) if categorical else ids, where)


def _by_unit(people: pd.DataFrame, unit: str) -> pd.DataFrame:
    people = with_columns(people, [unit], "the characteristics")
    people = with_columns(people, people.columns, "the characteristics")
    codes, ids = _sorted_ids(people[unit], "the characteristics")
    if len(ids) < len(people):
        raise ValueError(
            f"Unit {listing(ids[np.bincount(codes) > 1], 5)} is repeated in column "
            f"{quoted(unit)} of the characteristics. Keep one row per unit."
        )
    return people.drop(columns=unit).set_axis(ids[codes])
