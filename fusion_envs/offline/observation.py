"""What a planning agent sees. All of it comes from the market, so none of it is the future."""

import math
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from fusion_envs.core.compiled import kernel
from fusion_envs.core.features import Feature, box, columns, numbered, rescale, scaling
from fusion_envs.engine.stepping.simulation import Simulation
from fusion_envs.model.trading.draft import Draft, action_count
from fusion_envs.model.trading.market import Market, MarketArrays, checked_prospects

FORECAST_FEATURE = Feature("users", 10, 0, 100, "Users expected in the ES's cell in a slot")
REQUEST_FEATURES = (
    Feature("open", 1, 0, 1, "1 if the ES has a request and no contract yet"),
    Feature("demand", 10, 0, 100, "Seats requested, D"),
    Feature("first", 1, 0, 1, "The window's first slot, as a share of the round"),
    Feature("length", 1, 0, 1, "The window's length, as a share of the round"),
    Feature("bid", 20, 0, 10, "Bid for a task (money)"),
    Feature("seats", 10, 0, 10, "The ES's own seats"),
    Feature("contracted", 10, 0, 10, "Seats contracted at the ES so far"),
    Feature("drive", 200, 0, 10, "The current AP's drive to the ES (s)"),
    Feature("slack", 200, -10, 10, "Time that it would have to spare before the window (s)"),
    Feature("overload", 10, -10, 100, "Mean expected users in the window, less the ES's seats"),
    Feature("nearby", 10, -100, 100, "The same for other ESs after their contracts, by closeness"),
    Feature("successors", 5, 0, 10, "Later APs that could reach the ES in time"),
    Feature("x", 1000, -100, 100, "Position (m)"),
    Feature("y", 1000, -100, 100, "Position (m)"),
)
PAIR_FEATURES = (
    Feature("waiting", 1, 0, 1, "1 if the AP's turn is still to come"),
    Feature("uavs", 10, 0, 10, "Ready UAVs on board"),
    Feature("uav_seats", 1, 0, 100, "Seats of each UAV"),
    Feature("uav_speed", 2e10, 0, 100, "Speed of each UAV (cycles/s)"),
    Feature("ask", 20, 0, 10, "Ask for a task (money)"),
    Feature("drive_power", 3000, 0, 10, "Driving power (W)"),
    Feature("flight_power", 150, 0, 10, "Flight power of each UAV (W)"),
    Feature("upkeep", 50, 0, 10, "Upkeep of its next stop, before `hardware_weight` (money)"),
    Feature("clock", 200, 0, 100, "When it can leave (s)"),
    Feature("pairs_after", 5, 0, 20, "APs whose turn is after its own"),
    Feature("rounds_after", 5, 0, 20, "Rounds after this one"),
    Feature("x", 1000, -100, 100, "Position (m)"),
    Feature("y", 1000, -100, 100, "Position (m)"),
)
# A scenario with recharging adds these.
OUTLOOK_FEATURE = Feature("later_users", 10, 0, 100, "Users expected in a slot after this round")
RETURNING_FEATURE = Feature("returning", 10, 0, 10, "The AP's UAVs that return in a coming round")
_REQUEST_SCALE = scaling(REQUEST_FEATURES)
_PAIR_SCALE = scaling(PAIR_FEATURES)
_REQUEST = columns(REQUEST_FEATURES)
_PAIR = columns(PAIR_FEATURES)
_FORECAST_UNIT = float(FORECAST_FEATURE.unit)
_FORECAST_HIGH = float(FORECAST_FEATURE.high)


class _Table(NamedTuple):
    """One key of the observation. Its array has the shape (*rows, features)."""

    features: tuple[Feature, ...]
    rows: tuple[int, ...]


def observation_space(simulation: Simulation) -> spaces.Space[Any]:
    # Flattened observations follow this order, so the keys of recharging stay last.
    parts: dict[str, Any] = {}
    for key, table in _round_tables(simulation).items():
        parts[key] = box(table.features, *table.rows)
    parts["action_mask"] = spaces.MultiBinary(action_count(simulation.scenario))
    for key, table in _recharging_tables(simulation).items():
        parts[key] = box(table.features, *table.rows)
    return spaces.Dict(**parts)  # Keywords keep their order, but a dict would be sorted.


def feature_names(simulation: Simulation) -> dict[str, list[str]]:
    """For each key of the observation but the mask, the names along its last axis."""
    tables = _round_tables(simulation) | _recharging_tables(simulation)
    return {key: [feature.name for feature in table.features] for key, table in tables.items()}


def _round_tables(simulation: Simulation) -> dict[str, _Table]:
    """The keys that every scenario has."""
    scenario = simulation.scenario
    sites = scenario.edge_servers
    pairs = max(1, scenario.agent_pairs)  # A space cannot be empty.
    return {
        "forecast": _Table(numbered([FORECAST_FEATURE], scenario.slots), rows=(sites,)),
        "requests": _Table(REQUEST_FEATURES, rows=(sites,)),
        "ap": _Table(PAIR_FEATURES, rows=()),
        "fleet": _Table(PAIR_FEATURES, rows=(pairs,)),
    }


def _recharging_tables(simulation: Simulation) -> dict[str, _Table]:
    """The keys that recharging adds, if the scenario has it."""
    scenario = simulation.scenario
    if not scenario.recharge_rounds:
        return {}
    outlook = numbered([OUTLOOK_FEATURE], max(1, simulation.horizon - scenario.slots))
    returning = numbered([RETURNING_FEATURE], scenario.recharge_rounds)
    return {
        "outlook": _Table(outlook, rows=(scenario.edge_servers,)),
        "returning": _Table(returning, rows=(max(1, scenario.agent_pairs),)),
    }


def observe_draft(draft: Draft, extended: bool = False) -> dict[str, np.ndarray]:
    """The offline observation. `extended` adds the keys of recharging in any scenario."""
    rounds_after = draft.market.scenario.rounds - 1 - len(draft.market.earlier_plans)
    forecast, requests, fleet = _rows(*draft.state, rounds_after)
    observation = {
        "action_mask": draft.mask.copy(),
        "ap": np.zeros(len(_PAIR), np.float32) if draft.done else fleet[draft.turn].copy(),
        "fleet": fleet,
        "forecast": forecast,
        "requests": requests,
    }
    if extended or draft.market.returning is not None:
        observation |= _prospects(draft.market)
    return observation


def _prospects(market: Market) -> dict[str, np.ndarray]:
    """The keys of recharging. A space cannot be empty, so each has a stand-in."""
    outlook, returning = checked_prospects(market)
    if outlook.size == 0:
        outlook = market.forecast[:, -1:]
    if returning.size == 0:
        returning = np.zeros(np.maximum(returning.shape, 1))
    return {
        "outlook": _as_feature(outlook, OUTLOOK_FEATURE),
        "returning": _as_feature(returning, RETURNING_FEATURE),
    }


def _as_feature(counts: np.ndarray, feature: Feature) -> np.ndarray:
    return np.minimum(counts / feature.unit, feature.high).astype(np.float32)


@kernel
def _rows(
    market: MarketArrays, progress: np.ndarray, seats: np.ndarray, turn: int, rounds_after: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The keys `forecast`, `requests` and `fleet`.

    `progress` holds each vehicle's place, clock and UAVs, and `seats` each ES's contracted seats.
    """
    forecast = np.minimum(market.forecast / _FORECAST_UNIT, _FORECAST_HIGH).astype(np.float32)
    requests = _request_rows(market, progress, seats, turn)
    return forecast, requests, _pair_rows(market, progress, turn, rounds_after)


@kernel
def _request_rows(
    market: MarketArrays, progress: np.ndarray, seats: np.ndarray, turn: int
) -> np.ndarray:
    params = market.parameters[0]
    sites = market.sites
    at = _REQUEST
    is_planning = turn < len(progress)  # After the last turn there is no current AP.
    rows = np.zeros((len(sites), len(at)), np.float32)
    for i in range(len(sites)):
        site = sites[i]
        request = market.requests[i]
        row = rows[i]
        row[at.open] = request.demand > 0 and seats[i] == 0
        row[at.demand] = request.demand
        row[at.first] = request.first / params.slots
        row[at.length] = request.slots / params.slots
        row[at.bid] = market.bids[i]
        row[at.seats] = site.seats
        row[at.contracted] = seats[i]
        row[at.x], row[at.y] = site.x, site.y
        if is_planning:
            row[at.drive] = market.travel[progress[turn].place, i]
        if request.demand == 0:
            continue
        if is_planning:
            row[at.slack] = request.due - progress[turn].clock - row[at.drive]
        for k in range(turn + 1, len(progress)):
            start = len(sites) + k  # The rows of `travel` for the APs follow those for the ESs.
            if market.travel[start, i] <= request.due:
                row[at.successors] += 1
    _add_overloads(market, seats, rows)
    rescale(rows, _REQUEST_SCALE)
    return rows


@kernel
def _add_overloads(market: MarketArrays, seats: np.ndarray, rows: np.ndarray) -> None:
    """Fill `overload` and `nearby`, which are means over each request's window."""
    coverage = market.parameters[0].coverage
    sites = market.sites
    requests = market.requests
    for i in range(len(sites)):
        site = sites[i]
        request = requests[i]
        if request.demand == 0:
            continue
        for other in range(len(sites)):
            distance = math.sqrt((site.x - sites[other].x) ** 2 + (site.y - sites[other].y) ** 2)
            # Closeness is 1 at the ES itself, and falls in a line to 0 where two cells just touch.
            closeness = 1 - distance / (2 * coverage)
            if closeness > 0:
                window = requests[other]
                overload = 0.0
                for t in range(request.first, request.first + request.slots):
                    excess = market.forecast[other, t] - sites[other].seats
                    if other != i and window.first <= t < window.first + window.slots:
                        excess -= seats[other]
                    overload += excess
                column = _REQUEST.overload if other == i else _REQUEST.nearby
                rows[i, column] += closeness * overload / request.slots


@kernel
def _pair_rows(
    market: MarketArrays, progress: np.ndarray, turn: int, rounds_after: int
) -> np.ndarray:
    sites = market.sites
    fleet = market.fleet
    at = _PAIR
    rows = np.zeros((max(1, len(fleet)), len(at)), np.float32)  # A space cannot be empty.
    for k in range(len(fleet)):
        pair = fleet[k]
        vehicle = progress[k]
        row = rows[k]
        row[at.waiting] = k > turn
        row[at.uavs] = vehicle.uavs
        row[at.uav_seats] = pair.uav_seats
        row[at.uav_speed] = pair.uav_speed
        row[at.ask] = market.asks[k]
        row[at.drive_power] = pair.drive_power
        row[at.flight_power] = pair.flight_power
        row[at.clock] = vehicle.clock
        row[at.pairs_after] = len(fleet) - 1 - k
        row[at.rounds_after] = rounds_after
        has_stopped = vehicle.place < len(sites)
        if has_stopped:
            row[at.x], row[at.y] = sites[vehicle.place].x, sites[vehicle.place].y
        else:
            row[at.x], row[at.y] = pair.x, pair.y
            row[at.upkeep] = pair.upkeep  # Only the first stop incurs it.
    rescale(rows, _PAIR_SCALE)
    return rows
