"""The left half of a picture: the map, with its sites, routes, users and swarms."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Circle, Rectangle
from matplotlib.patheffects import withStroke

from fusion_envs.model.games import game_of
from fusion_envs.model.providers import POOL, provider_at
from fusion_envs.model.trading.market import Market
from fusion_envs.rendering.map_users import draw_users
from fusion_envs.rendering.scene import Scene
from fusion_envs.rendering.style import BLUE, GREEN, ORANGE, PINK, PURPLE

MOST_NAMED_SITES = 12
MOST_NUMBERED_SITES = 50

# A label stands a few points beside its place, above all else, and has a white edge.
_LABEL: dict[str, Any] = {
    "textcoords": "offset points",
    "zorder": 6,
    "path_effects": [withStroke(linewidth=2.5, foreground="w")],
}


def draw_map(chart: Axes, scene: Scene) -> None:
    _draw_sites(chart, scene.market)
    _draw_spells(chart, scene)
    _set_limits(chart, scene.market)
    if game_of(scene.market.scenario).has_uavs:
        _draw_routes(chart, scene)
    draw_users(chart, scene)
    _draw_swarms(chart, scene)
    chart.set(title=_title(scene), xlabel="x (m)", ylabel="y (m)")


def _title(scene: Scene) -> str:
    scenario = scene.market.scenario
    round_ = f"Round {len(scene.market.earlier_plans)}"
    if scene.t is None:
        return f"{round_}, planning"
    title = f"{round_}, slot {scene.slot_number}"
    if scenario.step_seconds:
        seconds = scene.t % scenario.steps_per_slot * scenario.step_seconds
        title += f", {seconds:g} s"
    return title


def _draw_sites(chart: Axes, market: Market) -> None:
    scenario = market.scenario
    x, y = market.sites["x"], market.sites["y"]
    names = scenario.site_names if len(x) <= MOST_NAMED_SITES else None
    if scenario.is_open_field or scenario.fence:
        side = scenario.map_side
        chart.add_patch(Rectangle((0, 0), side, side, fill=False, edgecolor=(BLUE, 0.25)))
    for i in range(len(x)):
        place = x[i], y[i]
        cell = Circle(place, scenario.coverage, facecolor=(BLUE, 0.06), edgecolor=(BLUE, 0.25))
        chart.add_patch(cell)
        if len(x) <= MOST_NUMBERED_SITES:
            label = names[i][:20] if names else str(i)
            chart.annotate(label, place, xytext=(6, -11), size=9, parse_math=False, **_LABEL)
    if not game_of(scenario).has_contracts:  # Requests then mean nothing.
        colours = ["white"] * len(x)
    else:
        colours = [ORANGE if demand > 0 else "white" for demand in market.requests["demand"]]
    chart.scatter(x, y, s=55, c=colours, marker="s", edgecolors=BLUE, zorder=5)


def _draw_spells(chart: Axes, scene: Scene) -> None:
    """Cross out the ESs that are down, and shade the cells that have a crowd."""
    if scene.spells is None or scene.t is None:
        return
    x, y = scene.market.sites["x"], scene.market.sites["y"]
    down, crowded = scene.spells[..., scene.slot_number]
    chart.scatter(x[down], y[down], s=70, c="black", marker="x", zorder=6)
    for i in np.flatnonzero(crowded).tolist():
        chart.add_patch(Circle((x[i], y[i]), scene.market.scenario.coverage, color=(ORANGE, 0.3)))


def _set_limits(chart: Axes, market: Market) -> None:
    """Show a square that holds all users, sites and vehicles, with a small margin."""
    radius = market.scenario.coverage
    x, y = market.sites["x"], market.sites["y"]
    vehicles = market.fleet if game_of(market.scenario).has_uavs else market.fleet[:0]
    xs = np.concatenate([x - radius, x + radius, vehicles["x"]])
    ys = np.concatenate([y - radius, y + radius, vehicles["y"]])
    if market.scenario.is_open_field:  # No user is in the part of a cell that is off the map.
        edges = [0, market.scenario.map_side]
        xs = np.concatenate([edges, x, vehicles["x"]])
        ys = np.concatenate([edges, y, vehicles["y"]])
    half_side = 0.52 * max(np.ptp(xs), np.ptp(ys))
    middle_x = (xs.min() + xs.max()) / 2
    middle_y = (ys.min() + ys.max()) / 2
    chart.set_xlim(middle_x - half_side, middle_x + half_side)
    chart.set_ylim(middle_y - half_side, middle_y + half_side)
    chart.set_aspect("equal")


def _draw_routes(chart: Axes, scene: Scene) -> None:
    """The vehicles, an arrow for each drive, and at each stop the UAVs while they serve."""
    sites = scene.market.sites
    fleet = scene.market.fleet
    is_planning = scene.t is None
    opacity = 0.9 if is_planning else 0.5
    chart.scatter(fleet["x"], fleet["y"], s=35, c=PURPLE, marker="D", alpha=opacity, zorder=4)
    arrow = {"arrowstyle": "-|>", "color": PURPLE, "alpha": opacity, "shrinkB": 5}
    last_places = list(zip(fleet["x"], fleet["y"], strict=True))
    for k, i, uavs in scene.deployment.plan.contracts:
        stop = sites["x"][i], sites["y"][i]
        chart.annotate("", stop, xytext=last_places[k], arrowprops=arrow)
        last_places[k] = stop
        seats_by_slot = scene.deployment.providers["seats"][:, provider_at(i, POOL)]
        if is_planning or seats_by_slot[scene.slot_number]:
            chart.annotate(
                f"+{uavs}", stop, xytext=(5, 5), color=GREEN, weight="bold", size=10, **_LABEL
            )


def _draw_swarms(chart: Axes, scene: Scene) -> None:
    """Each swarm with its charge and its way home, and with its cell while it flies."""
    if scene.swarms is None:
        return
    scenario = scene.market.scenario
    for swarm in scene.swarms:
        x, y = swarm["x"], swarm["y"]
        colour = GREEN if swarm["airborne"] else PINK
        if swarm["airborne"]:
            chart.add_patch(Circle((x, y), scenario.coverage, fill=False, color=GREEN))
        chart.plot([swarm["home_x"], x], [swarm["home_y"], y], ":", color=PURPLE, linewidth=0.8)
        chart.scatter(
            x, y, s=110, c=colour, marker="*", edgecolors="white", linewidths=0.5, zorder=7
        )
        charge = f"{swarm['battery'] / scenario.battery_seconds:.0%}"
        chart.annotate(charge, (x, y), xytext=(5, 6), color=colour, weight="bold", size=9, **_LABEL)
