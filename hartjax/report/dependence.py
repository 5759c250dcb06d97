"""Which partial dependences a report shows, and how it keeps them quick."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from jaxtyping import Float

from hartjax.data.columns import free_name, is_numeric
from hartjax.decisions.plots import plot_partial_dependence
from hartjax.decisions.tastes import partial_dependence
from hartjax.results.base import Fit

if TYPE_CHECKING:
    from matplotlib.figure import Figure

NUM_SHOWN = 3
NUM_BINS = 6
MAX_PEOPLE = 128  # distinct ones, over whom a dependence is averaged
MAX_PANELS = 24
MAX_LEVELS = 20


def leading(people: pd.DataFrame, tastes: Float[np.ndarray, "unit taste"]) -> list[str]:
    """The characteristics that explain most of the units' differences in any one taste."""
    centred = pd.DataFrame(tastes - tastes.mean(0))

    def explained(column: pd.Series) -> float:
        if column.nunique() > NUM_BINS and _is_ordered(column):
            column = (NUM_BINS * column.rank(pct=True)).transform(np.ceil)
        groups = centred.groupby(pd.factorize(column)[0])
        between = (groups.transform("mean") ** 2).sum() / (centred**2).sum()
        return between.max() - (groups.ngroups - 1) / len(column)  # less what chance explains

    drawable = [name for name, column in people.items() if _can_be_drawn(column)]
    shares = pd.Series({name: explained(people[name]) for name in drawable}, dtype=float)
    return shares.nlargest(NUM_SHOWN).index.tolist()


def whom(people: pd.DataFrame) -> str:
    """Over whom `table` averages."""
    return f"{MAX_PEOPLE} random units" if _are_many(people) else "the units"


def table(fit: Fit, name: str, people: pd.DataFrame, interval: float) -> pd.DataFrame:
    """A partial dependence, from each distinct unit once."""
    if _are_many(people):
        people = people.sample(MAX_PEOPLE, random_state=0)
    count = free_name(people, "count")
    alike = people.groupby(list(people), observed=True, dropna=False, sort=False)
    distinct = alike.size().rename(count).reset_index()
    return partial_dependence(fit, name, distinct, weights=count, interval=interval)


def plot(make_table: Callable[[], pd.DataFrame]) -> "Figure":
    """As many coefficients as a page can hold."""
    rows = make_table()
    shown = rows["coefficient"].unique()[:MAX_PANELS]
    figure = plot_partial_dependence(rows[rows["coefficient"].isin(shown)])
    if len(shown) < rows["coefficient"].nunique():
        figure.suptitle(f"The first {len(shown)} coefficients", fontsize=10)
    return figure


def _can_be_drawn(column: pd.Series) -> bool:
    return column.nunique() > 1 and (_is_ordered(column) or column.nunique() <= MAX_LEVELS)


def _is_ordered(column: pd.Series) -> bool:
    return is_numeric(column) or column.dtype.kind == "M"


def _are_many(people: pd.DataFrame) -> bool:
    return len(people.drop_duplicates()) > MAX_PEOPLE
