"""A plan in the making: APs take turns, and each action adds a stop or ends a route."""

import numpy as np

from fusion_envs.core.compiled import kernel, record_type
from fusion_envs.model.economics import fewest_uavs
from fusion_envs.model.market import Market, checked_market
from fusion_envs.model.plan import Plan
from fusion_envs.model.scenario import Scenario

END_ROUTE = 0

PROGRESS = record_type(
    place="i8",  # the row of `Market.travel` from which the vehicle leaves
    clock="f8",  # when it leaves there, s
    uavs="i8",  # UAVs still on board
)


def action_count(scenario: Scenario) -> int:
    """Action 1 + i·C + (u - 1) leaves u UAVs at ES i, where C is the most UAVs that an AP has."""
    return 1 + scenario.edge_servers * scenario.uavs[1]


class Draft:
    """The rules of the offline actions, for the environment and for planners that act stepwise."""

    def __init__(self, market: Market) -> None:
        self.market = market = checked_market(market)
        self.turn = 0
        self.contracts: list[tuple[int, int, int]] = []
        self.seats = np.zeros(len(market.sites), np.int64)
        self.progress = _at_start(market.fleet, len(market.sites))
        self.mask = self._open_actions()

    @property
    def done(self) -> bool:
        return self.turn >= len(self.market.fleet)

    @property
    def plan(self) -> Plan:
        return Plan.of(self.contracts)

    def act(self, action: int) -> bool:
        """Apply an action; a masked one ends the route. Says whether it made a contract."""
        stops = action != END_ROUTE and bool(self.mask[action])
        if stops:
            market, k = self.market, self.turn
            i, extra = divmod(action - 1, market.scenario.uavs[1])
            self.contracts.append((k, i, extra + 1))
            _stop(
                market.parameters,
                market.fleet,
                market.travel,
                k,
                i,
                extra + 1,
                self.progress,
                self.seats,
            )
        else:
            self.turn += 1
        self.mask = self._open_actions()
        return stops

    def _open_actions(self) -> np.ndarray:
        market = self.market
        return _mask(
            market.parameters, market.fleet, market.requests, market.bids, market.asks,
            market.travel, self.progress, self.seats, self.turn,
        )  # fmt: skip


def actions_of(market: Market, plan: Plan) -> list[int]:
    """The actions that build a plan."""
    actions = []
    for k in range(max(1, len(market.fleet))):
        for pair, i, uavs in plan.contracts.tolist():
            if pair == k:
                actions.append(i * market.scenario.uavs[1] + uavs)
        actions.append(END_ROUTE)
    return actions


@kernel
def _at_start(fleet: np.ndarray, sites: int) -> np.ndarray:
    progress = np.zeros(len(fleet), PROGRESS)
    for k in range(len(fleet)):
        progress[k].place, progress[k].uavs = sites + k, fleet[k].uavs
    return progress


@kernel
def _stop(
    parameters: np.ndarray,
    fleet: np.ndarray,
    travel: np.ndarray,
    k: int,
    i: int,
    uavs: int,
    progress: np.ndarray,
    seats: np.ndarray,
) -> None:
    params = parameters[0]
    vehicle = progress[k]
    vehicle.clock = vehicle.clock + travel[vehicle.place, i] + params.dwell_seconds
    vehicle.place = i
    vehicle.uavs -= uavs
    seats[i] = uavs * fleet[k].uav_seats


@kernel
def _mask(
    parameters: np.ndarray,
    fleet: np.ndarray,
    requests: np.ndarray,
    bids: np.ndarray,
    asks: np.ndarray,
    travel: np.ndarray,
    progress: np.ndarray,
    seats: np.ndarray,
    k: int,
) -> np.ndarray:
    params = parameters[0]
    most = params.uavs[1]
    mask = np.zeros(1 + len(requests) * most, np.int8)
    mask[END_ROUTE] = 1
    if k < len(fleet):
        vehicle = progress[k]
        for i in range(len(requests)):
            request = requests[i]
            in_time = vehicle.clock + travel[vehicle.place, i] <= request.due
            if request.demand > 0 and seats[i] == 0 and in_time and bids[i] >= asks[k]:
                for uavs in range(fewest_uavs(params, fleet[k], request), vehicle.uavs + 1):
                    mask[i * most + uavs] = 1
    return mask
