"""One metric of every method over several scenarios: those of a sweep, or unrelated ones."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fusion_train.experiments.points import Point, value_text
from fusion_train.experiments.results import Results
from fusion_train.reports.charts import (
    error_bars,
    legend_below,
    looks,
    panels,
    plain,
    shorten_numbers,
    side_by_side,
)


def sweep_figure(
    results: Results, metric: str, parts: dict[str, list[Point]], axis_name: str
) -> Figure:
    """A panel for each titled part.

    The axis has the first swept setting, or else the scenarios' labels. Numbers keep their spacing.
    """
    values = [_axis_value(point) for points in parts.values() for point in points]
    by_name = {value_text(value): value for value in values}
    is_numeric = all(type(value) in (int, float) for value in by_name.values())
    places = by_name if is_numeric else {name: n for n, name in enumerate(by_name)}

    columns = min(len(parts), 2)
    figure, axes = panels(len(parts), columns=columns, height=2.3 if len(parts) == 1 else 1.8)
    for n, (title, points) in enumerate(parts.items()):
        panel = axes[n]
        placed = {places[value_text(_axis_value(point))]: point for point in points}
        _draw_methods(panel, results, metric, placed)
        if is_numeric:
            _tick_numbers(panel, list(by_name.values()), columns)
        else:
            _tick_names(panel, list(by_name), columns)
        if n > 0:
            panel.sharey(axes[0])
        panel.set(title=plain(title, 50 // columns), xlabel=plain(axis_name, 56 // columns))
        if n % columns == 0:
            panel.set_ylabel(plain(results.measures.labels[metric], 34 if columns == 1 else 24))
        else:
            panel.tick_params(labelleft=False)
    shorten_numbers(axes[0].yaxis)
    legend_below(figure)
    return figure


def _axis_value(point: Point) -> Any:
    """The value of the point's first swept setting, or else the label of its scenario."""
    return next(iter(point.sweep.values()), point.group)


def _draw_methods(panel: Axes, results: Results, metric: str, placed: dict[float, Point]) -> None:
    """Draw each method's means and intervals. `placed` has the points by their x."""
    is_sweep = any(point.sweep for point in placed.values())
    for n, (method, look) in enumerate(looks(results.methods).items()):
        estimates = {}
        for place in sorted(placed):
            if estimate := results.comparable.get((placed[place].label, method, metric)):
                estimates[place] = estimate
        if not estimates:
            continue
        x = np.array(list(estimates), float)
        y = [estimate.mean for estimate in estimates.values()]
        if not is_sweep:  # Nothing lies between two scenarios, so no line joins their marks.
            x += side_by_side(n, len(results.methods), width=0.5)
            look["linestyle"] = ""
        panel.plot(x, y, gid=method, **look)
        errors = error_bars(list(estimates.values()))
        panel.errorbar(x, y, yerr=errors, fmt="none", ecolor=look["color"])


def _tick_numbers(panel: Axes, values: list[float], columns: int) -> None:
    are_whole = all(isinstance(value, int) for value in values)
    panel.locator_params(axis="x", nbins=6 // columns + 1, integer=are_whole)
    shorten_numbers(panel.xaxis)


def _tick_names(panel: Axes, names: list[str], columns: int) -> None:
    """Write the names under the axis, and turn them upright if a word is too long for its place."""
    letters_a_name = 48 // columns // len(names)
    if any(len(word) > letters_a_name for name in names for word in name.split()):
        width = 20
        rotation = 90
    else:
        width = max(letters_a_name, 8)
        rotation = 0
    panel.set_xticks(range(len(names)), [plain(name, width) for name in names], rotation=rotation)
