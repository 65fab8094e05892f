"""A trace at a glance, and the town that it belongs to."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from fusion_envs import Scenario, Trace
from fusion_train.reports.charts import DPI, legend_below, looks, plain

NAMED_SERIES, WEEK_OF_ROWS = 5, 168


def trace_figure(trace: Trace, town: Scenario | None, series: Sequence[int]) -> Figure:
    """The total over the whole trace, the first rows of the busiest series, and perhaps a map."""
    figure = Figure((13 if town else 9, 5.4), DPI, layout="constrained")
    rows: Any = [[name, "map"] if town else [name] for name in ("total", "busiest")]
    panels = figure.subplot_mosaic(rows, width_ratios=(3, 2) if town else None)
    known = ~np.isnan(trace.values)
    means = np.nansum(trace.values, axis=0) / np.maximum(known.sum(axis=0), 1)
    times = trace.hours if trace.midnight is None else trace.moments

    total = np.where(known.any(axis=1), np.nansum(trace.values, axis=1), np.nan)
    panels["total"].plot(times, total, color="#555555", linewidth=0.6)
    for split, shade in (("validation", 0.12), ("test", 0.25)):
        if part := trace.rows(split):
            panels["total"].axvspan(
                times[part[0]], times[part[-1]], color="#e69f00", alpha=shade, lw=0
            )
    panels["total"].set_title("All series together. Validation and test are shaded", size=10)
    busiest = np.argsort(-means, kind="stable")[:NAMED_SERIES]
    palette = {int(i): look["color"] for i, look in looks([*map(str, busiest)]).items()}
    for i, colour in palette.items():
        shown = times[:WEEK_OF_ROWS], trace.values[:WEEK_OF_ROWS, i]
        panels["busiest"].plot(*shown, color=colour, linewidth=1, gid=trace.names[i] or " ")
    panels["busiest"].set_title("The first rows of the busiest series", size=10)
    for panel in (panels["total"], panels["busiest"]):
        panel.spines[["top", "right"]].set_visible(False)
        panel.set(ylabel="Load", xlabel="Time (h)" if trace.midnight is None else "")
        if trace.midnight is not None:
            panel.xaxis.set_major_formatter(ConciseDateFormatter(AutoDateLocator()))
    if town:
        _draw_map(panels["map"], town, np.array(series), means, palette)
    legend_below(figure)
    return figure


def _draw_map(
    panel: Axes, town: Scenario, series: np.ndarray, means: np.ndarray, palette: dict[int, str]
) -> None:
    (x, y), paired = np.transpose(town.sites or ()), series >= 0
    sizes = 6 + 300 * means[series].clip(0) / max(means.max(), 1e-300)
    fills = [palette.get(i, "#bbbbbb") for i in series[paired]]
    panel.scatter(x[paired], y[paired], sizes[paired], fills, alpha=0.8, edgecolors="white")
    panel.scatter(x[~paired], y[~paired], 20, "black", marker="x")
    for site, name in enumerate(town.site_names if town.site_names and len(x) <= 15 else ()):
        panel.annotate(
            plain(name, 20), (x[site], y[site]), (6, 6), textcoords="offset points", size=8
        )
    panel.set_title("Sites by mean load" + ". A cross has no series" * (not paired.all()), size=10)
    panel.set(xlabel="x (m)", ylabel="y (m)")
    panel.set_aspect("equal", "datalim")
