"""The right half of a picture: the loads of the busiest ESs, and the fleet over the day."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fusion_envs.model.games import game_of
from fusion_envs.model.providers import POOL, SERVER, provider_at
from fusion_envs.model.surprises import OUTAGE
from fusion_envs.rendering.scene import Scene
from fusion_envs.rendering.style import BLUE, GREEN, GREY, LIGHT_GREY, ORANGE, PINK, PURPLE

ROWS, COLUMNS = 3, 2


def draw_panels(figure: Figure, scene: Scene) -> None:
    market = scene.market
    shows_fleet = market.scenario.recharge_rounds > 0
    rows_of_loads = ROWS - 1 if shows_fleet else ROWS
    by_forecast = np.argsort(-market.forecast.mean(axis=1), kind="stable")
    busiest = np.sort(by_forecast[: rows_of_loads * COLUMNS])
    grid = figure.add_gridspec(
        ROWS, COLUMNS, left=0.57, right=0.99, bottom=0.19, top=0.93, hspace=0.4
    )
    for place, i in enumerate(busiest):
        panel = figure.add_subplot(grid[place])
        _draw_load(panel, scene, i)
        is_leftmost = place % COLUMNS == 0
        is_lowest = place >= len(busiest) - COLUMNS
        panel.set(ylabel="Users" if is_leftmost else "", xlabel="Slot" if is_lowest else "")
        panel.tick_params(labelbottom=is_lowest)
    if shows_fleet:
        _draw_fleet(figure.add_axes((0.57, 0.21, 0.42, 0.14)), scene)


def _draw_load(panel: Axes, scene: Scene, i: int) -> None:
    """ES i over the round: its seats and its UAVs' seats, against forecast and real load."""
    market = scene.market
    edges = np.arange(market.scenario.slots + 1) - 0.5
    seats = scene.deployment.providers["seats"]
    server_seats = seats[:, provider_at(i, SERVER)]
    if scene.spells is not None:
        server_seats = np.where(scene.spells[OUTAGE, i], 0, server_seats)
    all_seats = server_seats + seats[:, provider_at(i, POOL)]
    panel.stairs(server_seats, edges, fill=True, color=BLUE, alpha=0.2)
    panel.stairs(all_seats, edges, baseline=server_seats, fill=True, color=GREEN, alpha=0.3)
    panel.plot(market.forecast[i], "--", color="black", linewidth=1)
    panel.plot(scene.expected[i], color="black", linewidth=1.5)

    request = market.requests[i]
    if request["demand"] and game_of(market.scenario).has_contracts:
        window = edges[[request["first"], request["first"] + request["slots"]]]
        panel.plot(window, [0, 0], color=ORANGE, linewidth=7, solid_capstyle="butt")
    _draw_present(panel, scene, i)

    top = 1.15 * max(all_seats.max(), market.forecast[i].max(), scene.expected[i].max())
    panel.set(xlim=(edges[0], edges[-1]), ylim=(0, top))
    title = market.scenario.site_name(i)
    if len(title) >= 30:
        title = title[:28] + "…)"  # A site's name stands in brackets.
    panel.set_title(title, size=9, pad=3, parse_math=False)
    panel.locator_params(integer=True, nbins=5)


def _draw_present(panel: Axes, scene: Scene, i: int) -> None:
    """A line at the step on show, and with queues a cross for the seats that are held at site i."""
    if scene.t is None:
        return
    scenario = scene.market.scenario
    now = (scene.t + 0.5) / scenario.steps_per_slot - 0.5
    panel.axvline(now, color=GREY, linewidth=1)
    if scenario.queues and scene.slot and scene.slot.activity:
        held = scene.slot.activity.backlogs["held"]
        held_here = held[provider_at(i, SERVER)]
        if not scenario.flight:  # A swarm belongs to no site.
            held_here += held[provider_at(i, POOL)]
        panel.plot(now, held_here, "X", color=PURPLE, clip_on=False, zorder=5)


def _draw_fleet(panel: Axes, scene: Scene) -> None:
    """Over the day: the UAVs that fly, that charge, and that are ready but stay on the ground."""
    market = scene.market
    scenario = market.scenario
    rounds = range(scenario.rounds)
    plans = [*market.earlier_plans, scene.deployment.plan]
    this_round = len(plans) - 1
    flying = np.zeros(scenario.rounds)
    charging = np.zeros(scenario.rounds)
    for round_, plan in enumerate(plans):
        _pairs, _sites, uavs = plan.contracts.T
        flying[round_] = uavs.sum()
        charging[round_ + 1 : round_ + 1 + scenario.recharge_rounds] += uavs.sum()
    all_uavs = market.fleet["uavs"].sum() + charging[this_round]  # A market lists only ready UAVs.
    panel.bar(rounds, flying, color=GREEN)
    panel.bar(rounds, charging, bottom=flying, color=PINK)
    panel.bar(rounds, all_uavs - flying - charging, bottom=flying + charging, color=LIGHT_GREY)
    panel.axvline(this_round, color="black", linewidth=1)
    panel.set(xlabel="Round", ylabel="UAVs")
    panel.locator_params(integer=True)
