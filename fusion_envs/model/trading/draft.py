"""A plan in the making: APs take turns, and each action adds a stop or ends a route."""

import numpy as np

from fusion_envs.core.compiled import kernel
from fusion_envs.core.copies import StaysFrozen
from fusion_envs.core.errors import InputError, fixed
from fusion_envs.core.records import record_type
from fusion_envs.model.scenario import Scenario
from fusion_envs.model.trading.economics import fewest_uavs
from fusion_envs.model.trading.market import Market, MarketArrays, checked_market
from fusion_envs.model.trading.plan import Plan

END_ROUTE = 0

PROGRESS = record_type(
    place="i8 The row of `Market.travel` from which the vehicle leaves",
    clock="f8 When it leaves there (s)",
    uavs="i8 UAVs still on board",
)


def action_count(scenario: Scenario) -> int:
    """Action 1 + i·C + (u - 1) leaves u UAVs at ES i, where C is the most UAVs that an AP has."""
    return 1 + scenario.edge_servers * scenario.uavs[1]


class Draft(StaysFrozen):
    """A plan built stop by stop, under the rules of the offline actions. APs take turns.

    Attributes:
        turn: The AP whose route is being built.
        contracts: The (AP, ES, UAVs) of each stop so far.
        mask: 1 for each open action of the offline environment.
    """

    def __init__(self, market: Market) -> None:
        market = checked_market(market)
        self._market = market
        self._arrays = market.arrays
        self._most_uavs = market.scenario.uavs[1]
        self._turn = 0
        self._seats = np.zeros(len(market.sites), np.int64)
        self._progress = _at_start(market.fleet, len(market.sites))
        self.contracts: list[tuple[int, int, int]] = []
        self._mask = _mask(*self.state)

    market = fixed("_market")
    turn = fixed("_turn")
    mask = fixed("_mask")

    @property
    def state(self) -> tuple[MarketArrays, np.ndarray, np.ndarray, int]:
        """For kernels: the market, each AP's `PROGRESS`, each ES's contracted seats, the turn."""
        return self._arrays, self._progress, self._seats, self._turn

    @property
    def done(self) -> bool:
        return self._turn >= len(self._progress)

    @property
    def plan(self) -> Plan:
        return Plan.of(self.contracts)

    def stops(self) -> list[tuple[int, int]]:
        """The (ES, UAVs) of each stop that the current AP can still make."""
        sites, further_uavs = np.divmod(np.flatnonzero(self._mask[1:]), self._most_uavs)
        return list(zip(sites.tolist(), (further_uavs + 1).tolist(), strict=True))

    def add_stop(self, site: int, uavs: int) -> None:
        """The current AP drives to that ES, and leaves that many UAVs."""
        if (site, uavs) not in self.stops():
            raise InputError(f"AP {self._turn} cannot leave {uavs} UAVs at ES {site}: see stops().")
        self.act(int(site * self._most_uavs + uavs))

    def end_route(self) -> None:
        self.act(END_ROUTE)

    def act(self, action: int) -> bool:
        """Apply an action; a masked one ends the route. Says whether it made a contract."""
        adds_stop = 0 < action < len(self._mask) and bool(self._mask[action]) and not self.done
        if adds_stop:
            site, further_uavs = divmod(action - 1, self._most_uavs)
            uavs = further_uavs + 1
            self.contracts.append((self._turn, site, uavs))
            _stop(self._arrays, self._progress, self._seats, self._turn, site, uavs)
        else:
            self._turn += 1
        self._mask = _mask(*self.state)
        return adds_stop


def actions_of(market: Market, plan: Plan) -> list[int]:
    """The actions that build a plan."""
    actions = []
    for k in range(max(1, len(market.fleet))):  # Even a round without APs takes one action.
        for pair, i, uavs in plan.contracts.tolist():
            if pair == k:
                actions.append(i * market.scenario.uavs[1] + uavs)
        actions.append(END_ROUTE)
    return actions


@kernel
def _at_start(fleet: np.ndarray, sites: int) -> np.ndarray:
    """Each AP's `PROGRESS` before its first stop, in a market with that many sites."""
    progress = np.zeros(len(fleet), PROGRESS)
    for k in range(len(fleet)):
        progress[k].place = sites + k
        progress[k].uavs = fleet[k].uavs
    return progress


@kernel
def _stop(
    market: MarketArrays, progress: np.ndarray, seats: np.ndarray, k: int, i: int, uavs: int
) -> None:
    """Drive AP k to ES i, and leave that many UAVs there."""
    vehicle = progress[k]
    dwell = market.parameters[0].dwell_seconds
    vehicle.clock = vehicle.clock + market.travel[vehicle.place, i] + dwell
    vehicle.place = i
    vehicle.uavs -= uavs
    seats[i] = uavs * market.fleet[k].uav_seats


@kernel
def _mask(market: MarketArrays, progress: np.ndarray, seats: np.ndarray, k: int) -> np.ndarray:
    """1 for each action that is open to AP k. `deploy` checks a whole plan by the same rules."""
    parameters, _sites, fleet, _forecast, requests, bids, asks, travel = market
    params = parameters[0]
    most_uavs = params.uavs[1]
    mask = np.zeros(1 + len(requests) * most_uavs, np.int8)
    mask[END_ROUTE] = 1
    if k >= len(fleet):
        return mask

    vehicle = progress[k]
    for i in range(len(requests)):
        request = requests[i]
        is_wanted = request.demand > 0 and seats[i] == 0
        in_time = vehicle.clock + travel[vehicle.place, i] <= request.due
        if is_wanted and in_time and bids[i] >= asks[k]:
            for uavs in range(fewest_uavs(params, fleet[k], request), vehicle.uavs + 1):
                mask[i * most_uavs + uavs] = 1
    return mask
