"""A round's market: the ESs' requests, the APs' asks, and the roads between them."""

import math
from typing import Annotated, NamedTuple

import numpy as np

from fusion_envs.core.compiled import kernel
from fusion_envs.core.copies import StaysFrozen
from fusion_envs.core.errors import InputError
from fusion_envs.core.records import (
    FLOAT,
    WHOLE,
    Extensible,
    Record,
    checked_array,
    documented,
    frozen,
    record_type,
)
from fusion_envs.core.streams import below, uniform
from fusion_envs.model.parameters import PARAMETERS
from fusion_envs.model.scenario import MAX_PAIR_UAVS, MAX_STEPS, Scenario
from fusion_envs.model.trading.economics import compute_cost, drive_cost, flight_cost, upkeep_cost
from fusion_envs.model.trading.plan import Plan
from fusion_envs.model.world import PAIR, SITE

REQUEST = record_type(
    demand="i8 D, the seats requested; 0 means no request",
    first="i8 The window's first slot",
    slots="i8 The window's length (slots)",
    due="f8 The window's start (s after the vehicles leave)",
)
TYPICAL_LEGS = 2
MAX_SEATS = 10**9


class MarketArrays(NamedTuple):
    """A market without its Python objects: what a kernel takes."""

    parameters: np.ndarray
    sites: np.ndarray
    fleet: np.ndarray
    forecast: np.ndarray
    requests: np.ndarray
    bids: np.ndarray
    asks: np.ndarray
    travel: np.ndarray


@documented
class MarketFields(NamedTuple):
    scenario: Annotated[Scenario, "The settings."]
    parameters: Annotated[np.ndarray, "(1,) their numbers as a record, with the same names."]
    sites: Annotated[np.ndarray, "(ESs,) records:", SITE]
    fleet: Annotated[np.ndarray, "(APs,) records:", PAIR]
    forecast: Annotated[np.ndarray, "(ESs, slots) the users with a task expected in each cell."]
    requests: Annotated[np.ndarray, "(ESs,) records:", REQUEST]
    bids: Annotated[np.ndarray, "(ESs,) each one's reported value (money/task)."]
    asks: Annotated[np.ndarray, "(APs,) each one's reported cost (money/task)."]
    travel: Annotated[np.ndarray, "(ESs + APs, ESs) to each ES, from each ES and then AP (s)."]
    earlier_plans: Annotated[tuple[Plan, ...], "The plans of this episode's earlier rounds."] = ()


class Market(Extensible, StaysFrozen, MarketFields):
    """Everything that is known when a round is planned: a tuple of its ten fields.

    With `recharge_rounds`, `fleet["uavs"]` counts the ready UAVs, and two attributes look ahead.

    Attributes:
        split: The part of the data that the episode is of: train, validation or test.
        outlook: (ESs, later slots) the users expected in the rest of the forecaster's horizon.
        returning: (APs, recharge_rounds) the UAVs that are ready again in each coming round.
    """

    split: str = "train"
    outlook: np.ndarray | None = None
    returning: np.ndarray | None = None
    EXTRAS = ("split", "outlook", "returning")

    @property
    def arrays(self) -> MarketArrays:
        return MarketArrays(
            self.parameters,
            self.sites,
            self.fleet,
            self.forecast,
            self.requests,
            self.bids,
            self.asks,
            self.travel,
        )

    @property
    def params(self) -> Record:
        return self.parameters[0]


_FAULTS = (
    "parameters does not fit scenario: make a market of another size with an environment",
    "requests[{}] has a negative demand, a window outside the round, or no time",
    "fleet[{}] has more UAVs than the scenario allows or fewer than 0, or UAVs without a seat",
    "sites[{}] or its bid or forecast holds NaN or infinity, or it has negative seats or no speed",
    "fleet[{}] or its ask holds NaN or infinity, or its UAVs have no speed",
    "travel[{}] holds a negative time or NaN",
)
_BAD_PARAMETERS, _BAD_REQUEST, _BAD_UAVS, _BAD_SITE, _BAD_PAIR, _BAD_TRAVEL = range(len(_FAULTS))


def checked_market(market: Market) -> Market:
    """The market as kernels need it. Whatever takes a market from a user calls this first."""
    if not isinstance(market, Market) or not isinstance(market.scenario, Scenario):
        raise InputError(f"Expected a Market with a Scenario, not {type(market).__name__}.")
    scenario = market.scenario
    sites = checked_array("market.sites", market.sites, SITE, -1)
    fleet = checked_array("market.fleet", market.fleet, PAIR, -1)
    arrays = MarketArrays(
        checked_array("market.parameters", market.parameters, PARAMETERS, 1),
        sites,
        fleet,
        checked_array("market.forecast", market.forecast, FLOAT, len(sites), scenario.slots),
        checked_array("market.requests", market.requests, REQUEST, len(sites)),
        checked_array("market.bids", market.bids, FLOAT, len(sites)),
        checked_array("market.asks", market.asks, FLOAT, len(fleet)),
        checked_array("market.travel", market.travel, FLOAT, len(sites) + len(fleet), len(sites)),
    )
    fault, row = _first_fault(arrays, scenario.uavs[1])
    if row >= 0:
        raise InputError(f"In the market, {_FAULTS[fault].format(row)}.")
    checked = Market(scenario, *arrays, market.earlier_plans)
    vars(checked).update(vars(market))  # The attributes, such as `split`, are not in the tuple.
    return checked


def checked_prospects(market: Market) -> tuple[np.ndarray, np.ndarray]:
    """The outlook and the returning UAVs. Without recharging, both have no column."""
    market = checked_market(market)
    outlook = _checked_table("market.outlook", market.outlook, FLOAT, len(market.sites))
    returning = _checked_table("market.returning", market.returning, WHOLE, len(market.fleet))
    counts_uavs = ((returning >= 0) & (returning <= MAX_PAIR_UAVS)).all()
    if not (np.isfinite(outlook).all() and counts_uavs):
        raise InputError("market.outlook must be finite, and market.returning must count UAVs.")
    return outlook, returning


def _checked_table(what: str, table: np.ndarray | None, dtype: np.dtype, rows: int) -> np.ndarray:
    """A table with that many rows and any number of columns. None stands for no column."""
    if table is None:
        table = np.zeros((rows, 0), dtype)
    last_axis = np.shape(table)[-1:]  # It is empty if the table is a single number.
    return checked_array(what, table, dtype, rows, *last_axis)


def requests_for(market: Market, forecast: np.ndarray) -> np.ndarray:
    """The requests that the market's ESs would make on another forecast of a round."""
    requests = np.empty(len(market.sites), REQUEST)
    make_requests(market.params, market.sites, forecast, 0, requests)
    return frozen(requests)


@kernel
def _first_fault(market: MarketArrays, most_uavs: int) -> tuple[int, int]:
    """The first fault, as an index of `_FAULTS`, and its row. The row is -1 if there is none.

    A sum is finite only if all its terms are, so one test covers several numbers.
    """
    parameters, sites, fleet, forecast, requests, bids, asks, travel = market
    slots = forecast.shape[1]
    if not (len(sites) and _parameters_fit(parameters[0], slots, most_uavs)):
        return _BAD_PARAMETERS, 0

    for i in range(len(sites)):
        request = requests[i]
        inside = 0 <= request.first <= slots and 0 <= request.slots <= slots - request.first
        if not (inside and 0 <= request.demand <= MAX_SEATS and math.isfinite(request.due)):
            return _BAD_REQUEST, i
        site = sites[i]
        total = site.x + site.y + site.speed + site.power + site.price + bids[i]
        for t in range(slots):
            total += forecast[i, t]
        if not (math.isfinite(total) and site.seats >= 0 and site.speed > 0):
            return _BAD_SITE, i

    for k in range(len(fleet)):
        pair = fleet[k]
        if not (0 <= pair.uavs <= most_uavs and 1 <= pair.uav_seats <= MAX_SEATS):
            return _BAD_UAVS, k
        total = pair.drive_power + pair.flight_power + pair.compute_power + pair.upkeep
        if not (math.isfinite(total + pair.uav_speed + asks[k]) and pair.uav_speed > 0):
            return _BAD_PAIR, k

    for row in range(len(travel)):
        for i in range(len(sites)):
            if not travel[row, i] >= 0:
                return _BAD_TRAVEL, row
    return 0, -1


@kernel
def _parameters_fit(params: Record, slots: int, most_uavs: int) -> bool:
    """Whether the parameters agree with the scenario's sizes, and let every kernel's loops end."""
    return (
        params.slots == slots
        and params.uavs[1] == most_uavs
        and params.slot_seconds > 0
        and 1 <= params.steps_per_slot <= MAX_STEPS
        and params.dwell_seconds >= 0
        # Without the last three, a walk would never end.
        and params.coverage > 0
        and params.user_speed[0] >= 0
        and params.user_speed[1] >= 0
    )


@kernel
def make_requests(
    params: Record, sites: np.ndarray, forecast: np.ndarray, key: int, requests: np.ndarray
) -> None:
    """An ES asks for its mean overload, from the first to the last slot with one user too many."""
    for i in range(len(sites)):
        if params.random_windows:
            first = below(key, 2 * i, params.slots)
            last = first + below(key, 2 * i + 1, params.slots - first)
        else:
            first, last = params.slots, -1  # The window is empty until a slot is overloaded.
            for t in range(params.slots):
                if forecast[i, t] - sites[i].seats >= 1:
                    first = min(first, t)
                    last = t

        total = 0.0
        peak = 0.0
        for t in range(first, last + 1):
            overload = forecast[i, t] - sites[i].seats
            total += overload
            peak = max(peak, overload)

        request = requests[i]
        if peak >= 1:
            request.first = first
            request.slots = last - first + 1
            # The margin keeps a whole overload from being rounded up by its last bit.
            request.demand = max(1, math.ceil(total / request.slots - 1e-9))
            request.due = params.lead_seconds + first * params.slot_seconds
        else:
            request.first = 0
            request.slots = 0
            request.demand = 0
            request.due = 0.0


@kernel
def travel_times(
    params: Record, sites: np.ndarray, fleet: np.ndarray, given: np.ndarray, key: int
) -> np.ndarray:
    """`Market.travel`, from the `given` matrix if it has rows, or else by Manhattan distance."""
    count = len(sites)
    travel = np.empty((count + len(fleet), count))
    for row in range(len(travel)):
        if row < count:
            origin = row
            x, y = sites[row].x, sites[row].y
        else:
            pair = fleet[row - count]
            origin = pair.site
            x, y = pair.x, pair.y
        for i in range(count):
            if len(given):
                seconds = given[origin, i]
            else:
                seconds = (abs(x - sites[i].x) + abs(y - sites[i].y)) / params.vehicle_speed
            if params.travel_noise:
                # A vehicle that stands at a site meets the noise of that site's roads.
                start = row if origin < 0 else origin
                road = start * count + i
                seconds *= 1 + params.travel_noise * (2 * uniform(key, road) - 1)
            travel[row, i] = seconds
    return travel


@kernel
def true_asks(params: Record, fleet: np.ndarray, travel: np.ndarray) -> np.ndarray:
    """Each AP's cost of a billed seat on a typical route.

    That route has two legs of the mean length, and keeps all UAVs in the air for half a round.
    """
    asks = np.empty(len(fleet))
    site_count = travel.shape[1]
    slots = params.slots / 2
    for k in range(len(fleet)):
        pair = fleet[k]
        mean_leg = travel[site_count + k].sum() / site_count  # mean() is slow to compile.
        cost = drive_cost(params, pair, TYPICAL_LEGS * mean_leg)
        cost += flight_cost(params, pair, pair.uavs, slots) + upkeep_cost(params, pair)
        billed_seats = pair.uavs * pair.uav_seats * slots
        asks[k] = cost / billed_seats + compute_cost(params, pair)
    return asks
