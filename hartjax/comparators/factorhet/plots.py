"""The paper's figures 3 to 5, drawn from a fit's tables."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from hartjax.results.diagnostics import check_interval

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}
_ROW_HEIGHT = 0.19  # inches
_LONGEST_LABEL = 48


def with_interval(table: pd.DataFrame, interval: float) -> pd.DataFrame:
    """Add the normal interval's lower and upper ends to estimates and standard errors."""
    half_width = ndtri(check_interval(interval)[1]) * table["se"]
    return table.assign(lower=table["estimate"] - half_width, upper=table["estimate"] + half_width)


def effects(
    table: pd.DataFrame,
    shares: pd.Series,
    quantity: str,
    reference: float | None,
    baselines: set[tuple[str, str]],
) -> "Figure":
    """Figure 3: estimates and intervals by factor and level, a panel for each group."""
    first = table[table["group"] == 1]
    figure, panels, heights = _group_panels(first["factor"], first["level"], shares, quantity)
    is_baseline = [row in baselines for row in zip(first["factor"], first["level"], strict=True)]
    for panel, (_, rows), colour in zip(
        panels, table.groupby("group"), _colours(shares), strict=True
    ):
        if reference is not None:
            panel.axvline(reference, color="0.6", linewidth=0.8)
        panel.hlines(heights, rows["lower"], rows["upper"], color=colour)
        faces = ["white" if hollow else colour for hollow in is_baseline]
        panel.scatter(rows["estimate"], heights, s=18, c=faces, edgecolors=colour, zorder=3)
    return figure


def group_profiles(table: pd.DataFrame, shares: pd.Series) -> "Figure":
    """Figure 4: a panel for each characteristic. Whiskers reach the 5% and 95% quantiles."""
    by_name = table.groupby("characteristic", sort=False)
    levels = [rows.loc[rows["statistic"] == "share", "level"].nunique() for _, rows in by_name]
    heights = [0.7 + 0.13 * len(shares) * max(count, 2) for count in levels]
    figure = _figure(7.5, sum(heights) + 0.4)
    panels = figure.subplots(len(heights), squeeze=False, height_ratios=heights)[:, 0]
    for panel, (name, rows) in zip(panels, by_name, strict=True):
        draw = _boxes if (rows["statistic"] == "median").any() else _bars
        handles = draw(panel, rows, shares)
        panel.set_title(_short(name), loc="left", fontweight="bold", fontsize=10, **_PLAIN)
        panel.invert_yaxis()
        panel.spines[["top", "right"]].set_visible(False)
    figure.legend(handles, _titles(shares), loc="outside upper center", ncols=4, frameon=False)
    return figure


def moderator_effects(table: pd.DataFrame, shares: pd.Series) -> "Figure":
    """Figure 5: arrows for the change in membership, a panel for each group."""
    first = table[table["group"] == 1]
    sections = first["characteristic"] + " (from " + first["baseline"].map(_short) + ")"
    figure, panels, heights = _group_panels(
        sections, "to " + first["level"], shares, "Change in membership probability"
    )
    for panel, (_, rows), colour in zip(
        panels, table.groupby("group"), _colours(shares), strict=True
    ):
        panel.axvline(0, color="0.6", linewidth=0.8)
        clear = (rows["lower"] > 0) | (rows["upper"] < 0)
        for height, change, dark in zip(heights, rows["estimate"], clear, strict=True):
            shade = colour if dark else "0.75"
            panel.hlines(height, 0, change, color=shade)
            panel.scatter(change, height, s=24, color=shade, marker=">" if change > 0 else "<")
    return figure


def penalty_path(path: pd.DataFrame, chosen: float) -> "Figure":
    figure = _figure(5.5, 3.6)
    panel = figure.subplots()
    panel.plot(path["penalty"], path["bic"], marker="o", markersize=4)
    panel.axvline(chosen, color="0.6", linewidth=0.8, label=f"chosen: {chosen:.3g}")
    panel.set(xscale="log", xlabel="Penalty λ", ylabel="BIC")
    panel.legend(frameon=False)
    panel.spines[["top", "right"]].set_visible(False)
    return figure


def _group_panels(
    sections: pd.Series, rows: pd.Series, shares: pd.Series, quantity: str
) -> tuple["Figure", Sequence["Axes"], np.ndarray]:
    """Panels side by side, whose rows stand under a bold heading for each section."""
    labels: list[str] = []
    headings, heights = [], []
    for starts, section, row in zip(sections != sections.shift(), sections, rows, strict=True):
        if starts:
            headings.append(len(labels))
            labels.append(_short(section, 2 * _LONGEST_LABEL))
        heights.append(len(labels))
        labels.append(_short(row))

    width = 0.085 * max(map(len, labels)) + 0.5 + 2.7 * len(shares)
    figure = _figure(width, 1.1 + _ROW_HEIGHT * len(labels))
    panels = figure.subplots(1, len(shares), sharex=True, sharey=True, squeeze=False)[0]
    panels[0].set_yticks(range(len(labels)), labels, fontsize=8, **_PLAIN)
    panels[0].set_ylim(len(labels) - 0.3, -0.7)
    for heading in headings:
        panels[0].get_yticklabels()[heading].set_fontweight("bold")
    for panel, title in zip(panels, _titles(shares), strict=True):
        panel.set_title(title, fontsize=10)
        panel.tick_params(axis="y", length=0)
        panel.spines[["top", "right", "left"]].set_visible(False)
        for heading in headings:
            panel.axhline(heading, color="0.9", linewidth=0.8, zorder=0)
    figure.supxlabel(quantity, fontsize=10)
    return figure, panels, np.array(heights)


def _boxes(panel: "Axes", rows: pd.DataFrame, shares: pd.Series) -> list[Any]:
    names = {"q05": "whislo", "q25": "q1", "median": "med", "q75": "q3", "q95": "whishi"}
    values = rows.pivot(index="group", columns="statistic", values="value").rename(columns=names)
    drawn = panel.bxp(
        values.to_dict("records"),  # type: ignore[arg-type]
        orientation="horizontal",
        widths=0.7,
        showfliers=False,
        patch_artist=True,
        medianprops={"color": "black"},
    )
    for box, colour in zip(drawn["boxes"], _colours(shares), strict=True):
        box.set_facecolor(colour)
    panel.set_yticks(shares.index, [f"Group {group}" for group in shares.index], fontsize=8)
    return drawn["boxes"]


def _bars(panel: "Axes", rows: pd.DataFrame, shares: pd.Series) -> list[Any]:
    thickness, bars = 0.8 / len(shares), []
    for position, ((_, own), colour) in enumerate(
        zip(rows.groupby("group"), _colours(shares), strict=True)
    ):
        heights = np.arange(len(own)) + (position + 0.5) * thickness - 0.4
        bars.append(panel.barh(heights, own["value"], thickness, color=colour))
    panel.set_yticks(range(len(own)), own["level"].map(_short), fontsize=8, **_PLAIN)
    panel.xaxis.set_major_formatter("{x:.0%}")
    return bars


def _figure(width: float, height: float) -> "Figure":
    from matplotlib.figure import Figure

    return Figure(figsize=(width, height), layout="constrained")


def _titles(shares: pd.Series) -> list[str]:
    return [f"Group {group}: {share:.0%}" for group, share in shares.items()]


def _colours(shares: pd.Series) -> list[str]:
    return [f"C{position}" for position in range(len(shares))]


def _short(label: object, limit: int = _LONGEST_LABEL) -> str:
    text = str(label)
    return text if len(text) <= limit else text[: limit - 1] + "…"
