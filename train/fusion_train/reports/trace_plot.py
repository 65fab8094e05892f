"""A trace at a glance, and the town that it belongs to."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from fusion_envs import Scenario, Trace
from fusion_train.reports.charts import DPI, legend_below, looks, plain

NAMED_SERIES = 5
WEEK_OF_ROWS = 168
MOST_NAMED_SITES = 15


def trace_figure(trace: Trace, town: Scenario | None, series: Sequence[int]) -> Figure:
    """The total over the whole trace, the first rows of the busiest series, and perhaps a map.

    `series` has the index of each site's series, which is negative for a site without one.
    """
    figure = Figure(figsize=(13 if town else 9, 5.4), dpi=DPI, layout="constrained")
    layout: Any = [["total", "map"], ["busiest", "map"]] if town else [["total"], ["busiest"]]
    panels = figure.subplot_mosaic(layout, width_ratios=(3, 2) if town else None)
    known_rows = (~np.isnan(trace.values)).sum(axis=0)
    means = np.nansum(trace.values, axis=0) / np.maximum(known_rows, 1)
    busiest = np.argsort(-means, kind="stable")[:NAMED_SERIES].tolist()
    busiest_looks = looks([str(index) for index in busiest])
    palette = {index: busiest_looks[str(index)]["color"] for index in busiest}
    times = trace.hours if trace.midnight is None else trace.moments

    _draw_total(panels["total"], trace, times)
    _draw_busiest(panels["busiest"], trace, times, palette)
    for panel in (panels["total"], panels["busiest"]):
        panel.spines[["top", "right"]].set_visible(False)
        panel.set_ylabel("Load")
        if trace.midnight is None:
            panel.set_xlabel("Time (h)")
        else:
            panel.xaxis.set_major_formatter(ConciseDateFormatter(AutoDateLocator()))
    if town:
        _draw_map(panels["map"], town, np.array(series), means, palette)
    legend_below(figure)
    return figure


def _draw_total(panel: Axes, trace: Trace, times: np.ndarray) -> None:
    is_gap = np.isnan(trace.values).all(axis=1)
    total = np.where(is_gap, np.nan, np.nansum(trace.values, axis=1))
    panel.plot(times, total, color="#555555", linewidth=0.6)
    for split, shade in (("validation", 0.12), ("test", 0.25)):
        if rows := trace.rows(split):
            start, end = times[rows[0]], times[rows[-1]]
            panel.axvspan(start, end, color="#e69f00", alpha=shade, linewidth=0)
    panel.set_title("All series together. Validation and test are shaded", size=10)


def _draw_busiest(panel: Axes, trace: Trace, times: np.ndarray, palette: dict[int, str]) -> None:
    for index, colour in palette.items():
        name = trace.names[index] or " "  # The legend leaves out a line with an empty `gid`.
        loads = trace.values[:WEEK_OF_ROWS, index]
        panel.plot(times[:WEEK_OF_ROWS], loads, color=colour, linewidth=1, gid=name)
    panel.set_title("The first rows of the busiest series", size=10)


def _draw_map(
    panel: Axes, town: Scenario, series: np.ndarray, means: np.ndarray, palette: dict[int, str]
) -> None:
    x, y = np.transpose(town.sites or ())
    paired = series >= 0
    sizes = 6 + 300 * means[series].clip(0) / max(means.max(), 1e-300)
    fills = [palette.get(index, "#bbbbbb") for index in series[paired]]
    panel.scatter(x[paired], y[paired], s=sizes[paired], c=fills, alpha=0.8, edgecolors="white")
    panel.scatter(x[~paired], y[~paired], s=20, c="black", marker="x")
    if town.site_names and len(x) <= MOST_NAMED_SITES:
        for site, name in enumerate(town.site_names):
            place = (x[site], y[site])
            panel.annotate(
                plain(name, 20), place, xytext=(6, 6), textcoords="offset points", size=8
            )
    title = "Sites by mean load"
    if not paired.all():
        title += ". A cross has no series"
    panel.set_title(title, size=10)
    panel.set(xlabel="x (m)", ylabel="y (m)")
    panel.set_aspect("equal", adjustable="datalim")
