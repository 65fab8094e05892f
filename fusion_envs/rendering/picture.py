"""Drawing a scene: the map on the left, forecast against real load on the right."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Circle, Patch
from matplotlib.patheffects import withStroke

from fusion_envs.model.providers import POOL, SERVER, kind_of, place_of, provider_at
from fusion_envs.model.scenario import Scenario
from fusion_envs.model.surprises import OUTAGE
from fusion_envs.rendering.fonts import fit_fonts
from fusion_envs.rendering.scene import Scene

INCHES, DPI = (11.0, 6.0), 80
CHARTED_SITES, TRAIL_SECONDS = 6, 25
_WAITING, _IDLE, _CHARGING = "#777777", "#dddddd", "#cc79a7"
_SERVER, _UAV, _ROUTE, _REQUEST, _LOCAL = "#0072b2", "#009e73", "#6a3d9a", "#e69f00", "#d55e00"
_ON_TOP: dict[str, Any] = {"zorder": 6, "path_effects": [withStroke(linewidth=2.5, foreground="w")]}


def frame(scene: Scene) -> np.ndarray:
    """(480, 880, 3) bytes."""
    figure = Figure(INCHES, DPI)
    canvas = FigureCanvasAgg(figure)
    draw(figure, scene)
    canvas.draw()
    return np.array(canvas.buffer_rgba())[..., :3].copy()


def draw(figure: Figure, scene: Scene) -> None:
    market, scenario = scene.market, scene.market.scenario
    chart = figure.add_axes((0.05, 0.19, 0.45, 0.74))
    _draw_sites(chart, scene)
    _draw_routes(chart, scene)
    _draw_users(chart, scene)
    _draw_swarms(chart, scene)
    stage = "planning" if scene.t is None else f"slot {scene.slot_number}"
    if scene.t is not None and scenario.step_seconds:
        stage += f", {scene.t % scenario.steps_per_slot * scenario.step_seconds:g} s"
    chart.set(title=f"Round {len(market.earlier_plans)}, {stage}", xlabel="x (m)", ylabel="y (m)")

    charted = CHARTED_SITES - 2 * bool(scenario.recharge_rounds)
    busiest = np.sort(np.argsort(-market.forecast.mean(axis=1), kind="stable")[:charted])
    grid = figure.add_gridspec(3, 2, left=0.57, right=0.99, bottom=0.19, top=0.93, hspace=0.4)
    for place, i in enumerate(busiest):
        panel = figure.add_subplot(grid[place])
        _draw_load(panel, scene, i)
        lowest = place >= len(busiest) - 2
        panel.set(ylabel="" if place % 2 else "Users", xlabel="Slot" if lowest else "")
        panel.tick_params(labelbottom=lowest)
    if scenario.recharge_rounds:
        _draw_fleet(figure.add_axes((0.57, 0.21, 0.42, 0.14)), scene)
    figure.legend(handles=_legend(scenario), loc="lower center", ncols=7, frameon=False, fontsize=9)
    if scenario.site_names:
        fit_fonts(figure)


def _draw_sites(chart: Axes, scene: Scene) -> None:
    market, radius = scene.market, scene.market.scenario.coverage
    x, y = market.sites["x"], market.sites["y"]
    for i in range(len(x)):
        chart.add_patch(
            Circle((x[i], y[i]), radius, facecolor=(_SERVER, 0.06), edgecolor=(_SERVER, 0.25))
        )
        if len(x) <= 50:
            names = market.scenario.site_names if len(x) <= 12 else None
            style = {"textcoords": "offset points", "parse_math": False, **_ON_TOP}
            chart.annotate(
                names[i][:20] if names else str(i), (x[i], y[i]), (6, -11), size=9, **style
            )
    requests = (market.requests["demand"] > 0) & (not market.scenario.flight)
    colours = np.where(requests, _REQUEST, "white")
    chart.scatter(x, y, 55, colours.tolist(), marker="s", edgecolors=_SERVER, zorder=5)
    if scene.spells is not None and scene.t is not None:
        down, crowded = scene.spells[..., scene.slot_number]
        chart.scatter(x[down], y[down], 70, "black", marker="x", zorder=6)
        for i in np.flatnonzero(crowded).tolist():
            chart.add_patch(Circle((x[i], y[i]), radius, color=(_REQUEST, 0.3)))
    xs = np.concatenate([x - radius, x + radius, market.fleet["x"]])
    ys = np.concatenate([y - radius, y + radius, market.fleet["y"]])
    half = 0.52 * max(np.ptp(xs), np.ptp(ys))
    for limit, values in ((chart.set_xlim, xs), (chart.set_ylim, ys)):
        middle = (values.min() + values.max()) / 2
        limit(middle - half, middle + half)
    chart.set_aspect("equal")


def _draw_routes(chart: Axes, scene: Scene) -> None:
    sites, fleet = scene.market.sites, scene.market.fleet
    places = list(zip(fleet["x"], fleet["y"], strict=True))
    opacity = 0.9 if scene.t is None else 0.5
    chart.scatter(fleet["x"], fleet["y"], 35, _ROUTE, marker="D", alpha=opacity, zorder=4)
    arrow = {"arrowstyle": "-|>", "color": _ROUTE, "alpha": opacity, "shrinkB": 5}
    for k, i, uavs in scene.deployment.plan.contracts:
        stop = sites["x"][i], sites["y"][i]
        chart.annotate("", stop, places[k], arrowprops=arrow)
        places[k] = stop
        pools = scene.deployment.providers[:, provider_at(i, POOL)]
        if scene.t is None or pools["seats"][scene.slot_number]:
            label = {"color": _UAV, "weight": "bold", "size": 10, **_ON_TOP}
            chart.annotate(f"+{uavs}", stop, (5, 5), textcoords="offset points", **label)


def _draw_swarms(chart: Axes, scene: Scene) -> None:
    scenario = scene.market.scenario
    for swarm in () if scene.swarms is None else scene.swarms:
        place, colour = (swarm["x"], swarm["y"]), _UAV if swarm["airborne"] else _CHARGING
        if swarm["airborne"]:
            chart.add_patch(Circle(place, scenario.coverage, fill=False, color=_UAV))
        way_home = [swarm["home_x"], swarm["x"]], [swarm["home_y"], swarm["y"]]
        chart.plot(*way_home, ":", color=_ROUTE, linewidth=0.8)
        chart.scatter(*place, 110, colour, marker="*", edgecolors="white", linewidths=0.5, zorder=7)
        charge = f"{swarm['battery'] / scenario.battery_seconds:.0%}"
        style = {"color": colour, "weight": "bold", "size": 9, **_ON_TOP}
        chart.annotate(charge, place, (5, 6), textcoords="offset points", **style)


def _draw_users(chart: Axes, scene: Scene) -> None:
    if scene.slot is None:
        return
    (tasks, *_), sites, activity = scene.slot, scene.market.sites, scene.slot.activity
    held = activity.flights["provider"] if activity else np.full(len(tasks), -1)
    hosts = held if scene.hosts is None else scene.hosts
    seated, unseated = hosts >= 0, _WAITING if scene.hosts is None else _LOCAL
    colours = np.where(seated, np.where(kind_of(hosts) == POOL, _UAV, _SERVER), unseated)
    if activity:
        colours[~(seated | activity.has_task)] = _IDLE
    places, is_held = np.column_stack([tasks["x"], tasks["y"]]), held[seated] >= 0
    pools = sites if scene.swarms is None else scene.swarms
    hosting = [(pools if kind_of(p) == POOL else sites)[place_of(p)] for p in hosts[seated]]
    ends = np.array([(own["x"], own["y"]) for own in hosting]).reshape(-1, 2)
    style: dict[str, Any] = {"colors": colours[seated], "linewidths": np.where(is_held, 1.8, 0.6)}
    chart.add_collection(
        LineCollection(list(np.stack([places[seated], ends], 1)), alpha=0.6, **style)
    )
    if scene.velocities is not None:
        trails = np.stack([places, places - TRAIL_SECONDS * scene.velocities], 1)
        chart.add_collection(LineCollection(list(trails), colors="black", linewidths=0.8))
    for marker, chosen in (("o", ~tasks["machine"]), ("^", tasks["machine"])):
        x, y = places[chosen].T
        chart.scatter(x, y, 13, colours[chosen].tolist(), marker=marker, zorder=3)


def _draw_load(panel: Axes, scene: Scene, i: int) -> None:
    market, request = scene.market, scene.market.requests[i]
    edges = np.arange(market.scenario.slots + 1) - 0.5
    here = [provider_at(i, SERVER), provider_at(i, POOL)]
    own, both = scene.deployment.providers["seats"][:, here].cumsum(axis=1).T
    if scene.spells is not None:
        lost = own * scene.spells[OUTAGE, i]
        own, both = own - lost, both - lost
    panel.stairs(own, edges, fill=True, color=_SERVER, alpha=0.2)
    panel.stairs(both, edges, baseline=own, fill=True, color=_UAV, alpha=0.3)
    panel.plot(market.forecast[i], "--", color="black", linewidth=1)
    panel.plot(scene.expected[i], color="black", linewidth=1.5)
    if request["demand"] and not market.scenario.flight:
        window = edges[[request["first"], request["first"] + request["slots"]]]
        panel.plot(window, [0, 0], color=_REQUEST, linewidth=7, solid_capstyle="butt")
    if scene.t is not None:
        steps = market.scenario.steps_per_slot
        now = (scene.t + 0.5) / steps - 0.5
        panel.axvline(now, color=_WAITING, linewidth=1)
        if market.scenario.queues and scene.slot and scene.slot.activity:
            held = scene.slot.activity.backlogs["held"][
                here[: 1 if market.scenario.flight else 2]
            ].sum()
            panel.plot(now, held, "X", color=_ROUTE, clip_on=False, zorder=5)
    top = 1.15 * max(both.max(), market.forecast[i].max(), scene.expected[i].max())
    panel.set(xlim=edges[[0, -1]], ylim=(0, top))
    title = market.scenario.site_name(i)
    panel.set_title(
        title if len(title) < 30 else title[:28] + "…)", size=9, pad=3, parse_math=False
    )
    panel.locator_params(integer=True, nbins=5)


def _draw_fleet(panel: Axes, scene: Scene) -> None:
    """Over the day: the UAVs that fly, that charge, and that are ready but stay on the ground."""
    market, scenario = scene.market, scene.market.scenario
    plans, flying = (*market.earlier_plans, scene.deployment.plan), np.zeros(scenario.rounds)
    flying[: len(plans)] = [plan.contracts[:, 2].sum() for plan in plans]
    charging = np.convolve(flying, np.arange(scenario.recharge_rounds + 1) > 0)[: len(flying)]
    whole = market.fleet["uavs"].sum() + charging[len(plans) - 1]
    panel.bar(range(len(flying)), flying, color=_UAV)
    panel.bar(range(len(flying)), charging, bottom=flying, color=_CHARGING)
    panel.bar(range(len(flying)), whole - flying - charging, bottom=flying + charging, color=_IDLE)
    panel.axvline(len(plans) - 1, color="black", linewidth=1)
    panel.set(xlabel="Round", ylabel="UAVs")
    panel.locator_params(integer=True)


def _legend(scenario: Scenario) -> list[Line2D | Patch]:
    def mark(label: str, marker: str, colour: str, line: Any = "") -> Line2D:
        return Line2D([], [], label=label, marker=marker, color=colour, linestyle=line)

    fleet = ("flying", _UAV), ("charging", _CHARGING), ("ready", _IDLE)
    flies, trades = scenario.flight, not scenario.flight
    return [
        *[mark("ES with a request", "s", _REQUEST)] * trades,
        mark("vehicle", "D", _ROUTE) if flies else mark("vehicle, route", "D", _ROUTE, "-"),
        *[mark("swarm, battery", "*", _UAV), mark("charging", "*", _CHARGING)] * flies,
        mark("human user", "o", "#777777"),
        mark("machine user", "^", "#777777"),
        mark("on an ES", "", _SERVER, "-"),
        mark("on a swarm" if flies else "on UAVs (+count)", "", _UAV, "-"),
        mark("local", "o", _LOCAL),
        *[Patch(label="window", color=_REQUEST)] * trades,
        mark("forecast", "", "black", "--"),
        mark("real load", "", "black", "-"),
        Patch(label="ES seats", color=_SERVER, alpha=0.2),
        *[Patch(label="UAV seats", color=_UAV, alpha=0.3)] * trades,
        *[mark("outage", "x", "black")] * (scenario.outage > 0),
        *[Patch(label="crowd", color=_REQUEST, alpha=0.3)] * (scenario.crowd > 0),
        *[Line2D([], [], label="held seat", color=_SERVER, lw=1.8)] * scenario.queues,
        *[mark("seats held", "X", _ROUTE)] * scenario.queues,
        *[Line2D([], [], label="walk", color="black", lw=0.8)] * bool(scenario.user_speed),
        *[mark("no task", "o", _IDLE)] * (scenario.sporadic or scenario.workload is not None),
        *[Patch(label=label, color=colour) for label, colour in fleet if scenario.recharge_rounds],
    ]
