"""Figures of curves over time, from the tables of the GPDH fits. Labels are shown as plain text."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}
_COLUMNS = 3
_LONGEST_LABEL = 40


def mean_curves(mean: pd.DataFrame, spread: pd.DataFrame, last: Any, interval: float) -> "Figure":
    figure, panels = _panels(mean["coefficient"].unique(), mean["period"])
    for name, panel in panels.items():
        units = spread[spread["coefficient"] == name]
        band = panel.fill_between(units["period"], units["lower"], units["upper"], color="0.9")
        line = _curve(panel, mean[mean["coefficient"] == name], "C0")
        _mark_forecast(panel, mean["period"], last)
    labels = [f"mean, with its {interval:.0%} interval", f"{interval:.0%} of units"]
    return _with_legend(figure, [line, band], labels)


def individual(curves: pd.DataFrame, mean: pd.DataFrame, last: Any) -> "Figure":
    return _against_mean(curves, mean, "unit", "coefficient", last)


def group_curves(curves: pd.DataFrame, mean: pd.DataFrame) -> "Figure":
    figure = _against_mean(curves, mean, "group", "topic", mean["period"].max())
    figure.supylabel("share of words", fontsize=10)
    return figure


def elasticities(table: pd.DataFrame, attribute: str) -> "Figure":
    figure, panels = _panels(table["product"].unique(), table["period"])
    for name, panel in panels.items():
        _curve(panel, table[table["product"] == name], "C0")
    figure.supylabel(f"own elasticity of {_short(attribute)}", fontsize=10, **_PLAIN)
    return figure


def timing(fastest: pd.Series, crossed: pd.Series, periods: pd.Index) -> "Figure":
    events = {"fastest change": fastest, "crossover": crossed}
    figure, panels = _panels(list(events), periods)
    for name, panel in panels.items():
        counts = events[name].value_counts().reindex(periods, fill_value=0)
        panel.fill_between(periods, counts, step="mid", color="C0")
        panel.set_ylim(0, max(1, 1.05 * counts.max()))
    figure.supylabel("curves", fontsize=10)
    return figure


def _against_mean(
    curves: pd.DataFrame, mean: pd.DataFrame, who: str, what: str, last: Any
) -> "Figure":
    figure, panels = _panels(mean[what].unique(), mean["period"])
    for name, panel in panels.items():
        average = mean[mean[what] == name]
        lines: list[Any] = panel.plot(average["period"], average["mean"], "k--", linewidth=1)
        for position, (_, own) in enumerate(curves[curves[what] == name].groupby(who, sort=False)):
            lines.append(_curve(panel, own, f"C{position}"))
        _mark_forecast(panel, mean["period"], last)
    return _with_legend(
        figure, lines, ["mean", *(f"{who} {each}" for each in curves[who].unique())]
    )


def _panels(titles: Any, periods: pd.Series | pd.Index) -> tuple["Figure", dict[Any, "Axes"]]:
    from matplotlib import dates, ticker
    from matplotlib.figure import Figure

    num_rows = math.ceil(len(titles) / _COLUMNS)
    num_columns = math.ceil(len(titles) / num_rows)
    size = (max(6, 3.8 * num_columns), 2.6 * num_rows + 0.5)
    figure, panels = Figure(figsize=size, layout="constrained"), {}
    for position, title in enumerate(titles, start=1):
        panel = panels[title] = figure.add_subplot(num_rows, num_columns, position)
        panel.set_title(_short(title), fontsize=10, **_PLAIN)
        panel.spines[["top", "right"]].set_visible(False)
        panel.margins(x=0)
        if periods.dtype.kind == "M":
            locator = dates.AutoDateLocator(minticks=3, maxticks=7)
            panel.xaxis.set_major_locator(locator)
            panel.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
        else:
            panel.xaxis.set_major_locator(ticker.MaxNLocator(6, integer=periods.dtype.kind == "i"))
    return figure, panels


def _curve(panel: "Axes", rows: pd.DataFrame, colour: str) -> Any:
    panel.fill_between(rows["period"], rows["lower"], rows["upper"], color=colour, alpha=0.2, lw=0)
    return panel.plot(rows["period"], rows["mean"], color=colour)[0]


def _mark_forecast(panel: "Axes", periods: pd.Series, last: Any) -> None:
    if periods.max() > last:
        panel.axvline(last, color="0.4", linestyle=":", linewidth=1)


def _with_legend(figure: "Figure", handles: Sequence[Any], labels: Sequence[str]) -> "Figure":
    texts = [_short(text) for text in labels]
    legend = figure.legend(handles, texts, loc="outside lower center", ncols=4, frameon=False)
    for text in legend.get_texts():
        text.update(_PLAIN)
    return figure


def _short(label: object) -> str:
    text = str(label)
    return text if len(text) <= _LONGEST_LABEL else text[: _LONGEST_LABEL - 1] + "…"
