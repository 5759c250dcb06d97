"""Figures of a fit's units: part-worths, and the importance of what lies behind them."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from hartjax.data.ids import label
from hartjax.results.diagnostics import interval_table
from hartjax.results.part_worths import PartWorths
from hartjax.results.plots import parts

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MAX_UNITS = 8
MAX_CHARACTERISTICS = 15
NUM_BINS = 40


def population(worths: PartWorths, interval: float) -> "Figure":
    """Each level's mean part-worth, on a bar that holds most of the units."""
    figure, [panel], heights = _level_rows(worths)
    spread = worths.spread(interval)
    bars = panel.hlines(heights, spread["lower"], spread["upper"], parts.PALE, lw=7, zorder=0.9)
    means = worths.population(interval)
    dots = parts.draw_intervals(panel, heights, means)
    _, of_bars = parts.mean_and_spread(interval)
    parts.add_legend(figure, [dots, bars], [_name_dots(means, interval), of_bars])
    return figure


def all_units(worths: PartWorths) -> "Figure":
    """For each level, a histogram of the units' posterior means."""
    figure, [panel], heights = _level_rows(worths, note=": the units' own estimates")
    means = worths.means[worths.num_tasks > 0]
    for height, values in zip(heights, means.T, strict=True):
        counts, edges = np.histogram(values, min(NUM_BINS, 5 + len(values) // 10))
        floor = height + 0.4
        panel.stairs(floor - 0.8 * counts / counts.max(), edges, baseline=floor, fill=True, fc="C0")
    return figure


def some_units(worths: PartWorths, units: Any, interval: float) -> "Figure":
    """A panel for each unit's part-worths, beside the population's mean."""
    if not 0 < (count := np.size(units)) <= MAX_UNITS:
        raise ValueError(
            f"units names {count:,} units. Name from 1 to {MAX_UNITS}, or leave it out to see how "
            "all are distributed."
        )
    positions = worths.fit._positions(units)
    titles = [f"Unit {label(unit)}" for unit in worths.fit._units[positions]]
    figure, panels, heights = _level_rows(worths, titles)
    average = worths.population(interval)["mean"]
    tables = [worths.of_unit(position, interval) for position in positions]
    for panel, table in zip(panels, tables, strict=True):
        marks = panel.scatter(average, heights, marker="|", color="black", linewidth=1, zorder=4)
        own = parts.draw_intervals(panel, heights, table)
    parts.add_legend(figure, [own, marks], [_name_dots(pd.concat(tables), interval), "Population"])
    return figure


def attribute_importance(worths: PartWorths, interval: float) -> "Figure":
    """The units' importances of each attribute, the largest first."""
    shares = worths.importances[worths.num_tasks > 0]
    if shares.empty:
        raise ValueError("No attribute of this fit varies, so none has an importance.")
    table = interval_table(shares.to_numpy()[None], interval).set_axis(shares.columns)
    table = table.sort_values("mean", ascending=False)
    figure, [panel], heights = parts.labelled_rows([None] * len(table), table.index, "Importance")
    bars = panel.barh(heights, table["mean"], 0.7)
    lines = panel.hlines(heights, table["lower"], table["upper"], color="black", linewidth=1)
    parts.as_percent(panel.xaxis, 100)
    parts.add_legend(figure, [bars, lines], ["Mean over units", f"{100 * interval:g}% of units"])
    return figure


def split_importance(table: pd.DataFrame) -> "Figure":
    """A heat map of coefficients by the characteristics that their trees use most."""
    shares = table.pivot(index="coefficient", columns="characteristic", values="mean")
    leading = shares.max().sort_values(ascending=False, kind="stable").index[:MAX_CHARACTERISTICS]
    quantity = "Percent of splits"
    if len(leading) < shares.shape[1]:
        quantity += f" (the first {len(leading)} of {shares.shape[1]:,} characteristics)"
    shares = shares.loc[table["coefficient"].unique(), leading]
    figure, [panel], heights = parts.labelled_rows([None] * len(shares), shares.index, quantity)
    top = max(shares.to_numpy().max(), min(1, 3 * table["mean"].mean()))  # even shares stay pale
    panel.imshow(shares, cmap="Blues", vmin=0, vmax=top, aspect="auto", interpolation="none")
    for (row, column), share in np.ndenumerate(shares.to_numpy()):
        ink = "white" if share > 0.6 * top else "black"
        text = f"{100 * share:.0f}"
        panel.text(column, heights[row], text, color=ink, ha="center", va="center", fontsize=8)
    parts.label_columns(panel, leading)
    panel.grid(visible=False)
    panel.spines["bottom"].set_visible(False)
    return figure


def root_likelihood(values: Float[np.ndarray, " unit"], chance: float) -> "Figure":
    """A histogram of the units' fit."""
    figure, [panel] = parts.panel_grid([None])
    panel.hist(values[np.isfinite(values)], NUM_BINS, range=(0, 1), alpha=0.6)
    panel.locator_params(axis="y", integer=True)
    parts.add_legend(figure, [parts.draw_reference(panel, chance)], ["Choosing at random"])
    parts.name_axes(figure, x="Root likelihood", y="Units")
    return figure


def _name_dots(table: pd.DataFrame, interval: float) -> str:
    """A point estimate has no interval to speak of."""
    has_intervals = (table["lower"] < table["upper"]).any()
    return parts.mean_and_spread(interval)[0] if has_intervals else "Mean"


def _level_rows(worths: PartWorths, titles: Sequence[Any] = (None,), note: str = "") -> parts.Rows:
    attributes, levels = zip(*worths.levels, strict=True)
    rows = parts.labelled_rows(attributes, levels, worths.noun.capitalize() + note, titles)
    for panel in rows.panels:
        parts.draw_reference(panel)
    return rows
