"""Where each method took the UAVs in one episode."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fusion_envs import Scenario
from fusion_train.experiments.points import Point
from fusion_train.experiments.results import Results
from fusion_train.reports.charts import legend_below, looks, panels, plain, shorten_numbers

_MOST_NAMED_PATHS = 8
"""With more paths than this, the legend has one entry for all."""


def trajectory_figures(results: Results, point: Point) -> Iterator[tuple[str, Figure]]:
    """A titled figure for each method with a map, which is that of its first training seed."""
    maps = {}
    titles = {}
    for method in results.methods:
        for seed, result in results.jobs[point.label, method]:
            if "map" in result:
                maps[method] = result["map"]
                titles[method] = f"{method}, test episode 0"
                if seed is not None:
                    titles[method] += f", training seed {seed}"
                break
    places = []
    for map_ in maps.values():
        places += map_["sites"] + map_["users"]
        for path in map_["paths"]:
            places += path
    for method, map_ in maps.items():
        figure, (panel,) = panels(1, columns=1, height=3.3)
        _draw_map(panel, map_, point.scenario)
        panel.update_datalim(places)  # All methods' maps show the same area.
        panel.set_aspect("equal", adjustable="datalim")
        panel.set(title=plain(titles[method], 50), xlabel="East (m)", ylabel="North (m)")
        shorten_numbers(panel.xaxis)
        shorten_numbers(panel.yaxis)
        legend_below(figure)
        yield f"{point.label}: trajectories of {method}", figure


def _draw_map(panel: Axes, map_: dict[str, Any], scenario: Scenario) -> None:
    paths = map_["paths"]
    mover = "Swarm" if scenario.flight else "Vehicle"
    names = [f"{mover} {number}" for number in range(len(paths))]
    for path, (name, look) in zip(paths, looks(names).items(), strict=True):
        entry = name if len(paths) <= _MOST_NAMED_PATHS else f"A {mover.lower()}'s path"
        x, y = np.transpose(path)
        panel.plot(x, y, gid=entry, color=look["color"], linestyle=look["linestyle"], zorder=3)
    bases = [path[0] for path in paths]
    ends = [path[-1] for path in paths]
    start = "Base and start" if scenario.flight else "Start"
    _mark(panel, bases, start, marker="D", color="black", markerfacecolor="white", zorder=5)
    _mark(panel, ends, "End", marker="x", color="black", zorder=6)
    _mark(panel, map_["sites"], "Site", marker="^", color="black", markersize=5, zorder=4)
    _mark(panel, map_["users"], "User", marker=".", color="#aaaaaa", markersize=2.5, zorder=2)


def _mark(panel: Axes, places: list[list[float]], name: str, **look: Any) -> None:
    x, y = np.reshape(places, (-1, 2)).T
    panel.plot(x, y, gid=name, linestyle="", **look)
