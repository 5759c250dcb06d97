"""The fitted units' own data, kept with a fit so that it can update and describe them."""

import numpy as np
import pandas as pd
import xarray as xr

from hartjax.data.tasks import TaskArrays
from hartjax.results.rules import Offers


def store_tasks(tasks: TaskArrays) -> xr.Dataset:
    """The coded tasks, each with its unit's position."""
    offers = ("task", "alternative")
    return xr.Dataset(
        {
            "attributes": ((*offers, "coefficient"), tasks.attributes),
            "available": (offers, tasks.available),
            "chosen": ("task", tasks.chosen),
            "unit": ("task", tasks.unit),
        }
    )


def restore_offers(group: xr.Dataset) -> Offers:
    """The stored tasks as a choice rule reads them."""
    available = group["available"].to_numpy().astype(bool)
    slots = np.broadcast_to(np.arange(available.shape[1]), available.shape)
    label = group["label"].to_numpy() if "label" in group else slots
    return Offers(group["attributes"].to_numpy(), available, group["chosen"].to_numpy(), label)


def store_characteristics(frame: pd.DataFrame) -> xr.Dataset:
    """A variable per column, under its position, since a name may hold any character."""
    group = xr.Dataset(attrs={"names": [str(name) for name in frame.columns]})
    for position, (_, column) in enumerate(frame.items()):
        if pd.api.types.is_numeric_dtype(column):
            whole = pd.api.types.is_integer_dtype(column) and not column.hasnans
            values = column.to_numpy(int) if whole else column.to_numpy(float, na_value=np.nan)
            group[f"column_{position}"] = ("unit", values)
        else:
            levels = column.astype("category").cat
            group[f"column_{position}"] = ("unit", levels.codes.to_numpy())
            group[f"levels_{position}"] = (f"level_{position}", levels.categories.to_numpy())
    return group


def restore_characteristics(group: xr.Dataset, units: pd.Index) -> pd.DataFrame:
    """The inverse of `store_characteristics`."""
    columns = {}
    for position, name in enumerate(group.attrs["names"]):
        values = group[f"column_{position}"].to_numpy()
        if f"levels_{position}" in group:
            levels = pd.Series(group[f"levels_{position}"].to_numpy())
            values = levels.reindex(values).to_numpy()
        columns[name] = values
    return pd.DataFrame(columns, index=units)
