"""The course of an episode: its world, its rounds and its totals. Both stages run on this."""

import copy
from typing import Any

import numpy as np

from fusion_envs.core import streams
from fusion_envs.core.compiled import kernel
from fusion_envs.core.copies import StaysFrozen
from fusion_envs.core.errors import whole_number
from fusion_envs.core.private import shown_to
from fusion_envs.core.promises import declares, start_episode
from fusion_envs.core.records import frozen
from fusion_envs.core.streams import fork
from fusion_envs.data.loading import TraceLike, load_and_report
from fusion_envs.data.trace import SPLITS
from fusion_envs.engine.catalogue import ScenarioLike, load_scenario
from fusion_envs.engine.plugins import ForecasterLike, load_forecaster, load_method
from fusion_envs.engine.protocols import Planner
from fusion_envs.forecasts.table import forecasts_of
from fusion_envs.model.demand import Demand, cut_to_busiest, expected_users
from fusion_envs.model.flight import draw_batteries
from fusion_envs.model.metrics import COUNT, TALLY, add_counts, add_up, episode_metrics
from fusion_envs.model.parameters import parameters_of
from fusion_envs.model.scenario import OWN_MODELS, SITE_SETTINGS
from fusion_envs.model.sky import LEAST_HORIZON, MOST_HORIZON
from fusion_envs.model.surprises import CROWD, draw_spells, with_crowds
from fusion_envs.model.trading.deployment import Deployment, deploy
from fusion_envs.model.trading.market import REQUEST, Market, make_requests, travel_times, true_asks
from fusion_envs.model.trading.plan import Plan
from fusion_envs.model.world import DEVICE, PAIR, SITE, World, draw_devices, draw_fleet, draw_sites

WORLD, TASKS, ADMISSION, PLANNER, SCHEDULER, ROUND = range(6)
_SITES, _FLEET, _DEVICES, _SERIES, _WALKS, _SPELLS, _BATTERIES = range(7)
USUAL_HORIZON = 10
_DRIFT, _WINDOWS, _ROADS = range(3)


class Simulation(StaysFrozen):
    """A scenario on one part of a trace, with a forecaster: a seed makes it an episode."""

    def __init__(
        self,
        scenario: ScenarioLike = "default",
        trace: TraceLike = None,
        split: str = "train",
        forecaster: ForecasterLike = "pro-lnn",
    ) -> None:
        scenario, self.trace = load_scenario(scenario), load_and_report(trace)
        if scenario.has_own_model:
            own = {role: getattr(scenario, role) for role in OWN_MODELS}
            loaded = {role: load_method(role, m) for role, m in own.items() if m is not None}
            scenario = scenario.replace(**loaded)
        self.scenario = cut_to_busiest(scenario, self.trace)
        self.parameters = parameters_of(self.scenario)
        self.demand = Demand(self.scenario, self.trace, split)
        self.split, self.split_number = split, list(SPLITS).index(split)
        self.forecaster = load_forecaster(forecaster)
        self.horizon = self.scenario.slots
        if self.scenario.recharge_rounds or self.scenario.flight:
            reach = getattr(self.forecaster, "horizon", None) or USUAL_HORIZON
            reach = whole_number("A forecaster's horizon", reach, 1)
            self.horizon = max(self.horizon, reach)
            if self.scenario.flight:  # Pilots get a new forecast in every slot.
                self.horizon = min(max(reach, LEAST_HORIZON), MOST_HORIZON)
        self.forecasts = forecasts_of(self.forecaster, self.trace, self.horizon)
        # A forecast is clipped to its series' usual range, which the truth in a town is not.
        self.foresees = declares(self.forecaster, "foresees")
        given = self.scenario.sites, self.scenario.travel_times
        self.sites, self.travel = (np.array(rows or np.empty((0, 0)), np.float64) for rows in given)
        self.site_settings = {
            field: np.array(values, np.float64)  # None becomes NaN.
            for field, name in zip(("speed", "seats", "price"), SITE_SETTINGS, strict=True)
            if (values := getattr(self.scenario, name))
        }

    def __deepcopy__(self, memo: dict[int, Any]) -> "Simulation":
        """Nothing here changes in play, unless it is a forecaster that keeps state."""
        memo[id(self.scenario)] = self.scenario
        if declares(self.forecaster, "cacheable"):
            return self
        other = copy.copy(self)
        memo[id(self.trace)] = self.trace
        other.forecaster, other.forecasts = copy.deepcopy((self.forecaster, self.forecasts), memo)
        return other

    def episode(self, seed: int, first_row: int | None = None) -> "Episode":
        return Episode(self, streams.as_key(seed), first_row)

    def key_of(self, seed: int) -> int:
        """The split is part of the key, so that no test episode has a training episode's world."""
        return fork(seed, streams.NEXT_EPISODE + 1 + self.split_number)

    def first_row_of(self, seed: int) -> int:
        """The trace's row at which that seed's episode starts, unless the user chooses one."""
        return self.demand.draw_first_row(fork(fork(self.key_of(seed), WORLD), _SERIES))


class Episode(StaysFrozen):
    """One seed's episode, standing at the start of a round.

    Attributes:
        market: What is known before the round.
        expected: (ESs, slots) the users that the realised loads send to each cell, on average.
        spells: (2, ESs, slots) the outages and crowds, in a scenario that has either.
        outlooks: With flight, (slots, ESs, horizon) the users forecast at the start of each slot.
        planner_seed: The seed that a planner gets for this round.
    """

    spells: np.ndarray | None = None

    def __init__(self, simulation: Simulation, seed: int, first_row: int | None = None) -> None:
        self.simulation, self.seed = simulation, seed
        scenario = simulation.scenario
        self._key = simulation.key_of(seed)
        key = fork(self._key, WORLD)
        world = World(
            np.empty(scenario.edge_servers, SITE),
            np.empty(scenario.agent_pairs, PAIR),
            np.empty(scenario.users, DEVICE),
        )
        layout_key = key if scenario.layout_seed is None else scenario.layout_seed
        _draw_world(
            simulation.parameters, simulation.sites, simulation.travel, layout_key, key, world
        )
        for field, values in simulation.site_settings.items():
            world.sites[field] = np.where(np.isnan(values), world.sites[field], values)
        self._sites, self._fleet, self.devices = world
        series_key = fork(key, _SERIES)
        if first_row is None:
            first_row = simulation.demand.draw_first_row(series_key)
        drawn = simulation.demand.draw(simulation.parameters, first_row, series_key)
        self._series, self._rows, self._full_load = drawn
        self.walk_key = fork(key, _WALKS)
        self._returning = np.zeros((scenario.agent_pairs, scenario.recharge_rounds), np.int64)
        self.plans: tuple[Plan, ...] = ()
        self._totals = np.zeros(len(TALLY.names or ()))
        self._counts, self._fairness = np.zeros(scenario.users, COUNT), 0.0
        if scenario.outage or scenario.crowd:
            self.spells = np.zeros((2, scenario.edge_servers, scenario.slots), np.bool_)
        if not simulation.foresees:
            start_episode(simulation.forecasts.forecaster)
        self._open_round()

    @property
    def round(self) -> int:
        return len(self.plans)

    @property
    def done(self) -> bool:
        return self.round == self.simulation.scenario.rounds

    def key(self, stream: int) -> int:
        """This round's key of a random stream. Slot t uses its t-th fork."""
        return fork(fork(self._key, stream), self.round)

    def first_batteries(self) -> np.ndarray:
        """With flight, the battery with which each swarm starts (s)."""
        key = fork(fork(self._key, WORLD), _BATTERIES)
        return draw_batteries(self.simulation.parameters, key)

    def deployed(self, planner: Planner) -> Deployment:
        if not self.plans:
            start_episode(planner)
        plan = planner.plan(shown_to(planner, self.market), self.planner_seed)
        return deploy(self.market, plan)

    def close_round(
        self, deployment: Deployment, slot_tallies: np.ndarray, counts: np.ndarray
    ) -> None:
        """Book the round, and open the next if there is one."""
        add_up(slot_tallies, self._totals)
        add_up(deployment.tally, self._totals)
        self._fairness = add_counts(counts, self._counts)
        self.plans += (deployment.plan,)
        if not self.done:
            sites, fleet = self._sites, self._fleet.copy()
            for k, i, _ in deployment.plan.contracts:
                fleet["site"][k], fleet["x"][k], fleet["y"][k] = i, sites["x"][i], sites["y"][i]
            if self._returning.size:
                pairs, _, uavs = deployment.plan.contracts.T
                flown = np.bincount(pairs, uavs, len(fleet))
                self._returning = np.column_stack([self._returning[:, 1:], flown.astype(np.int64)])
            self._fleet, self._rows = fleet, self._rows + self.simulation.scenario.slots
            self._open_round()

    def metrics(self, *unbooked: np.ndarray, counts: np.ndarray | None = None) -> dict[str, float]:
        """The metrics of the rounds that are booked, and of these further tallies and counts."""
        totals = self._totals.copy() if unbooked else self._totals
        for tallies in unbooked:
            add_up(tallies, totals)
        fairness = self._fairness if counts is None else add_counts(counts, self._counts.copy())
        return episode_metrics(totals, fairness, self.simulation.scenario.message_seconds)

    def _open_round(self) -> None:
        simulation, series, rows = self.simulation, self._series, self._rows
        parameters, sites, fleet = map(frozen, (simulation.parameters, self._sites, self._fleet))
        demand, slots, key = simulation.demand, simulation.scenario.slots, self.key(ROUND)
        self.expected = self._users(demand.realised(series, rows, slots), self.round, key)
        if self.spells is not None:
            own = fork(fork(self._key, WORLD), _SPELLS)
            self.spells = draw_spells(parameters, own, self.round, self.spells)
            size = simulation.scenario.crowd_size
            self.expected = with_crowds(self.expected, self.spells[CROWD], size)
        if simulation.scenario.flight:
            loads = np.hstack([self._forecast(rows + t) for t in range(slots)])
            users = self._users(loads, self.round, key).reshape(len(sites), slots, -1)
            self.outlooks, forecast = frozen(users.swapaxes(0, 1).copy()), users[..., 0].copy()
        else:
            ahead = self._forecast(rows)
            forecast = self._users(np.ascontiguousarray(ahead[:, :slots]), self.round, key)
        requests = np.empty(len(sites), REQUEST)
        drawn = _trade(parameters, sites, fleet, simulation.travel, forecast, key, requests)
        arrays = parameters, sites, fleet, *map(frozen, (forecast, requests, *drawn))
        self.market = Market._make((simulation.scenario, *arrays, self.plans))
        self.market.split, self.planner_seed = simulation.split, self.key(PLANNER)
        if simulation.scenario.recharge_rounds and not simulation.scenario.flight:
            self._look_ahead(ahead)

    def _forecast(self, rows: np.ndarray) -> np.ndarray:
        """(ESs, horizon) the loads from these rows on."""
        simulation = self.simulation
        if simulation.foresees:
            return simulation.demand.realised(self._series, rows, simulation.horizon)
        return simulation.demand.on_one_scale(simulation.forecasts.loads(self._series, rows))

    def _look_ahead(self, loads: np.ndarray) -> None:
        """Take the charging UAVs out of the market, whose asks still count them, and show when
        they return and what demand will then be."""
        slots, fleet = self.simulation.scenario.slots, self._fleet.copy()
        fleet["uavs"] -= self._returning.sum(axis=1)
        parts = [np.empty((len(loads), 0))]
        for later, first in enumerate(range(slots, loads.shape[1], slots), start=self.round + 1):
            key = fork(fork(self._key, ROUND), later)
            parts.append(self._users(loads[:, first : first + slots].copy(), later, key))
        outlook, returning = frozen(np.hstack(parts)), frozen(self._returning)
        self.market = self.market._replace(
            fleet=frozen(fleet), outlook=outlook, returning=returning
        )

    def _users(self, loads: np.ndarray, round_: int, key: int) -> np.ndarray:
        parameters = self.simulation.parameters
        return expected_users(parameters, loads, self._full_load, round_, fork(key, _DRIFT))


@kernel
def _draw_world(
    parameters: np.ndarray,
    pinned: np.ndarray,
    given_travel: np.ndarray,
    layout_key: int,
    key: int,
    world: World,
) -> None:
    params, at_sites = parameters[0], len(pinned) + len(given_travel) > 0
    draw_sites(params, pinned, fork(layout_key, _SITES), world.sites)
    draw_fleet(params, world.sites, at_sites, fork(layout_key, _FLEET), world.fleet)
    draw_devices(params, fork(key, _DEVICES), world.devices)


@kernel
def _trade(
    parameters: np.ndarray,
    sites: np.ndarray,
    fleet: np.ndarray,
    given_travel: np.ndarray,
    forecast: np.ndarray,
    key: int,
    requests: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Fill `requests`. Returns the bids, the asks and the travel times."""
    params = parameters[0]
    make_requests(params, sites, forecast, fork(key, _WINDOWS), requests)
    travel = travel_times(params, sites, fleet, given_travel, fork(key, _ROADS))
    return np.array([site.price for site in sites]), true_asks(params, fleet, travel), travel
