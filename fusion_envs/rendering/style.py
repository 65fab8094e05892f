"""The colours of a picture, and the legend that explains them."""

from typing import Any

from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from fusion_envs.model.scenario import Scenario

BLUE = "#0072b2"  # ESs, and the users that they serve.
GREEN = "#009e73"  # UAVs, and the users that they serve.
PURPLE = "#6a3d9a"  # Vehicles and their routes.
ORANGE = "#e69f00"  # Requests and crowds.
RED = "#d55e00"  # Users whose task ran locally, or with device queues was dropped.
BROWN = "#8c510a"  # A processor's queue.
SKY_BLUE = "#56b4e9"  # A radio's queue.
PINK = "#cc79a7"  # UAVs that charge.
GREY = "#777777"  # Users who have yet to choose.
LIGHT_GREY = "#dddddd"  # Users without a task, and UAVs that stay on the ground.


def legend(scenario: Scenario) -> list[Line2D | Patch]:
    """An entry for each mark that can appear in the scenario's pictures."""
    if scenario.device_queues:
        return [*_device_entries(scenario), *_optional_entries(scenario)]
    return [*_map_entries(scenario), *_chart_entries(scenario), *_optional_entries(scenario)]


def _device_entries(scenario: Scenario) -> list[Line2D | Patch]:
    entries: list[Line2D | Patch] = [
        _mark("human user", GREY, marker="o"),
        _mark("machine user", GREY, marker="^"),
        Patch(label="processor's queue", color=BROWN),
        Patch(label="radio's queue", color=SKY_BLUE),
        _mark("drops a task", RED, marker="x"),
        _mark("sends to an ES", BLUE, line="-"),
    ]
    if scenario.flight:
        entries.append(_mark("sends to a swarm", GREEN, line="-"))
        entries += _swarm_entries()
    return entries


def _swarm_entries() -> list[Line2D]:
    return [
        _mark("vehicle", PURPLE, marker="D"),
        _mark("swarm, battery", GREEN, marker="*"),
        _mark("charging", PINK, marker="*"),
    ]


def _map_entries(scenario: Scenario) -> list[Line2D]:
    if scenario.flight:
        fleet = _swarm_entries()
        on_uavs = "on a swarm"
    else:
        fleet = [
            _mark("ES with a request", ORANGE, marker="s"),
            _mark("vehicle, route", PURPLE, marker="D", line="-"),
        ]
        on_uavs = "on UAVs (+count)"
    return [
        *fleet,
        _mark("human user", GREY, marker="o"),
        _mark("machine user", GREY, marker="^"),
        _mark("on an ES", BLUE, line="-"),
        _mark(on_uavs, GREEN, line="-"),
        _mark("local", RED, marker="o"),
    ]


def _chart_entries(scenario: Scenario) -> list[Line2D | Patch]:
    loads: list[Line2D | Patch] = [
        _mark("forecast", "black", line="--"),
        _mark("real load", "black", line="-"),
        Patch(label="ES seats", color=BLUE, alpha=0.2),
    ]
    if scenario.flight:  # There are no contracts.
        return loads
    window = Patch(label="window", color=ORANGE)
    uav_seats = Patch(label="UAV seats", color=GREEN, alpha=0.3)
    return [window, *loads, uav_seats]


def _optional_entries(scenario: Scenario) -> list[Line2D | Patch]:
    entries: list[Line2D | Patch] = []
    if scenario.outage > 0:
        entries.append(_mark("outage", "black", marker="x"))
    if scenario.crowd > 0:
        entries.append(Patch(label="crowd", color=ORANGE, alpha=0.3))
    if scenario.queues and not scenario.device_queues:
        entries.append(Line2D([], [], label="task running", color=BLUE, linewidth=1.8))
        entries.append(_mark("seats in use", PURPLE, marker="X"))
    if scenario.user_speed:
        entries.append(Line2D([], [], label="walk", color="black", linewidth=0.8))
    if scenario.sporadic or scenario.workload is not None:
        entries.append(_mark("no task", LIGHT_GREY, marker="o"))
    if scenario.recharge_rounds and not scenario.device_queues:
        entries.append(Patch(label="flying", color=GREEN))
        entries.append(Patch(label="charging", color=PINK))
        entries.append(Patch(label="ready", color=LIGHT_GREY))
    return entries


def _mark(label: str, colour: str, marker: str = "", line: Any = "") -> Line2D:
    return Line2D([], [], label=label, marker=marker, color=colour, linestyle=line)
