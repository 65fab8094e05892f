"""What a planning agent sees. All of it comes from the market, so none of it is the future."""

import math
from typing import Any

import numpy as np
from gymnasium import spaces

from fusion_envs.core.compiled import kernel
from fusion_envs.core.features import Feature, box, columns, numbered, rescale, scaling
from fusion_envs.engine.simulation import Simulation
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
    Feature("nearby", 10, -100, 100, "The same for other ESs after their contracts, by overlap"),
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
    Feature("upkeep", 50, 0, 10, "Upkeep that its next stop would incur (money)"),
    Feature("clock", 200, 0, 100, "When it can leave (s)"),
    Feature("pairs_after", 5, 0, 20, "APs whose turn is after its own"),
    Feature("rounds_after", 5, 0, 20, "Rounds after this one"),
    Feature("x", 1000, -100, 100, "Position (m)"),
    Feature("y", 1000, -100, 100, "Position (m)"),
)
# A scenario with recharging adds these.
OUTLOOK_FEATURE = Feature("later_users", 10, 0, 100, "Users expected in a slot after this round")
RETURNING_FEATURE = Feature("returning", 10, 0, 10, "The AP's UAVs that return in a coming round")
_REQUEST_SCALE, _PAIR_SCALE = scaling(REQUEST_FEATURES), scaling(PAIR_FEATURES)
_REQUEST, _PAIR = columns(REQUEST_FEATURES), columns(PAIR_FEATURES)
_FORECAST_UNIT, _FORECAST_HIGH = float(FORECAST_FEATURE.unit), float(FORECAST_FEATURE.high)


def observation_space(simulation: Simulation) -> spaces.Space[Any]:
    parts: dict[str, Any] = {key: box(*table) for key, table in _tables(simulation).items()}
    mask = {"action_mask": spaces.MultiBinary(action_count(simulation.scenario))}
    # Flattened observations follow this order, so the keys of recharging stay last.
    return spaces.Dict(**dict([*parts.items()][:4]) | mask | parts)


def feature_names(simulation: Simulation) -> dict[str, list[str]]:
    """For each key of the observation but the mask, the names along its last axis."""
    return {key: [f.name for f in table[0]] for key, table in _tables(simulation).items()}


def _tables(simulation: Simulation) -> dict[str, tuple[Any, ...]]:
    """Each key's features, and its number of rows."""
    scenario = simulation.scenario
    sites, pairs = scenario.edge_servers, max(1, scenario.agent_pairs)
    tables: dict[str, tuple[Any, ...]] = {
        "forecast": (numbered([FORECAST_FEATURE], scenario.slots), sites),
        "requests": (REQUEST_FEATURES, sites),
        "ap": (PAIR_FEATURES,),
        "fleet": (PAIR_FEATURES, pairs),
    }
    if scenario.recharge_rounds:
        later = max(1, simulation.horizon - scenario.slots)
        tables["outlook"] = numbered([OUTLOOK_FEATURE], later), sites
        tables["returning"] = numbered([RETURNING_FEATURE], scenario.recharge_rounds), pairs
    return tables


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
    """As a space cannot be empty, the round's last slot stands in for an outlook of none."""
    outlook, returning = checked_prospects(market)
    outlook = outlook if outlook.size else market.forecast[:, -1:]
    returning = returning if returning.size else np.zeros(np.maximum(returning.shape, 1))
    parts = {"outlook": (outlook, OUTLOOK_FEATURE), "returning": (returning, RETURNING_FEATURE)}
    return {
        key: np.minimum(raw / f.unit, f.high).astype(np.float32) for key, (raw, f) in parts.items()
    }


@kernel
def _rows(
    market: MarketArrays, progress: np.ndarray, seats: np.ndarray, turn: int, rounds_after: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    forecast = np.minimum(market.forecast / _FORECAST_UNIT, _FORECAST_HIGH).astype(np.float32)
    requests = _request_rows(market, progress, seats, turn)
    return forecast, requests, _pair_rows(market, progress, turn, rounds_after)


@kernel
def _request_rows(
    market: MarketArrays, progress: np.ndarray, seats: np.ndarray, turn: int
) -> np.ndarray:
    parameters, sites, _fleet, forecast, requests, bids, _asks, travel = market
    params, at = parameters[0], _REQUEST
    rows = np.zeros((len(sites), len(at)), np.float32)
    for i in range(len(sites)):
        site, request, row = sites[i], requests[i], rows[i]
        row[at.open], row[at.demand] = request.demand > 0 and seats[i] == 0, request.demand
        row[at.first], row[at.length] = request.first / params.slots, request.slots / params.slots
        row[at.bid], row[at.seats], row[at.contracted] = bids[i], site.seats, seats[i]
        row[at.x], row[at.y] = site.x, site.y
        if turn < len(progress):
            row[at.drive] = travel[progress[turn].place, i]
        if request.demand == 0:
            continue
        if turn < len(progress):
            row[at.slack] = request.due - progress[turn].clock - row[at.drive]
        for other in range(len(sites)):
            distance = math.sqrt((site.x - sites[other].x) ** 2 + (site.y - sites[other].y) ** 2)
            overlap = 1 - distance / (2 * params.coverage)
            if overlap > 0:
                overload, help_from = 0.0, requests[other].first
                for t in range(request.first, request.first + request.slots):
                    helped = other != i and help_from <= t < help_from + requests[other].slots
                    overload += forecast[other, t] - sites[other].seats - helped * seats[other]
                row[at.overload if other == i else at.nearby] += overlap * overload / request.slots
        for k in range(turn + 1, len(progress)):
            row[at.successors] += travel[len(sites) + k, i] <= request.due
    rescale(rows, _REQUEST_SCALE)
    return rows


@kernel
def _pair_rows(
    market: MarketArrays, progress: np.ndarray, turn: int, rounds_after: int
) -> np.ndarray:
    sites, fleet, at = market.sites, market.fleet, _PAIR
    rows = np.zeros((max(1, len(fleet)), len(at)), np.float32)  # A space cannot be empty.
    for k in range(len(fleet)):
        pair, vehicle, row = fleet[k], progress[k], rows[k]
        row[at.waiting], row[at.uavs], row[at.clock] = k > turn, vehicle.uavs, vehicle.clock
        row[at.uav_seats], row[at.uav_speed] = pair.uav_seats, pair.uav_speed
        row[at.drive_power], row[at.flight_power] = pair.drive_power, pair.flight_power
        row[at.ask], row[at.pairs_after] = market.asks[k], len(fleet) - 1 - k
        row[at.rounds_after] = rounds_after
        if vehicle.place < len(sites):
            row[at.x], row[at.y] = sites[vehicle.place].x, sites[vehicle.place].y
        else:
            row[at.upkeep], row[at.x], row[at.y] = pair.upkeep, pair.x, pair.y
    rescale(rows, _PAIR_SCALE)
    return rows
