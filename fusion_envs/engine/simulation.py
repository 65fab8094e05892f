"""The course of an episode: its world, its rounds and its totals. Both stages run on this."""

import numpy as np

from fusion_envs.core import streams
from fusion_envs.core.compiled import frozen, kernel
from fusion_envs.core.streams import fork
from fusion_envs.data.loading import TraceLike, load_and_report
from fusion_envs.data.trace import SPLITS
from fusion_envs.engine.catalogue import ScenarioLike, load_scenario
from fusion_envs.engine.plugins import ForecasterLike, load_forecaster
from fusion_envs.forecasts.table import forecasts_of
from fusion_envs.model.demand import draw_series, expected_users, read_loads, start_rows
from fusion_envs.model.deployment import Deployment
from fusion_envs.model.market import REQUEST, Market, make_requests, travel_times, true_asks
from fusion_envs.model.metrics import TALLY, episode_metrics, summed
from fusion_envs.model.parameters import parameters_of
from fusion_envs.model.plan import Plan
from fusion_envs.model.world import DEVICE, PAIR, SITE, World, draw_devices, draw_fleet, draw_sites

_SITES, _FLEET, _DEVICES, _SERIES = range(4)
_DRIFT, _WINDOWS, _ROADS = range(3)


class Simulation:
    """A scenario on one part of a trace, with a forecaster: a seed makes it an episode."""

    def __init__(
        self,
        scenario: ScenarioLike = "default",
        trace: TraceLike = None,
        split: str = "train",
        forecaster: ForecasterLike = "pro-lnn",
    ) -> None:
        self.scenario = load_scenario(scenario)
        self.parameters = parameters_of(self.scenario)
        self.trace = load_and_report(trace)
        self.start_rows = start_rows(self.trace, self.scenario, split)
        self.split_number = list(SPLITS).index(split)
        self.forecasts = forecasts_of(load_forecaster(forecaster), self.trace, self.scenario.slots)
        self.series_starts = self.trace.starts[self.trace.usable]
        self.pinned_sites = np.array(self.scenario.sites or np.empty((0, 2)), np.float64)
        self.given_travel = np.array(self.scenario.travel_times or np.empty((0, 0)), np.float64)

    def episode(self, seed: int) -> "Episode":
        return Episode(self, streams.as_key(seed))


class Episode:
    """One seed's episode, standing at the start of a round.

    Attributes:
        market: What is known before the round.
        expected: (ESs, slots) the users that the realised loads send to each cell, on average.
        planner_seed: The seed that a planner gets for this round.
    """

    def __init__(self, simulation: Simulation, seed: int) -> None:
        self.simulation, self.seed = simulation, seed
        scenario, trace = simulation.scenario, simulation.trace
        # The split is part of the key, so that no test episode has a training episode's world.
        self._key = fork(seed, streams.NEXT_EPISODE + 1 + simulation.split_number)
        key = fork(self._key, streams.WORLD)
        self.world = World(
            np.empty(scenario.edge_servers, SITE),
            np.empty(scenario.agent_pairs, PAIR),
            np.empty(scenario.users, DEVICE),
        )
        layout_key = key if scenario.layout_seed is None else scenario.layout_seed
        at_sites = scenario.sites is not None or scenario.travel_times is not None
        _draw_world(
            simulation.parameters, simulation.pinned_sites, at_sites, layout_key, key, *self.world
        )
        rows = simulation.start_rows
        self._series, self._rows = draw_series(
            simulation.parameters, trace.usable, simulation.series_starts, rows.start, rows.stop,
            fork(key, _SERIES),
        )  # fmt: skip
        self.plans: tuple[Plan, ...] = ()
        self._totals = summed(np.zeros(1, TALLY))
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

    def close_round(self, deployment: Deployment, slot_tallies: np.ndarray) -> None:
        """Book the round, and open the next if there is one."""
        self._totals += summed(slot_tallies) + deployment.tally.view(np.float64)
        self.plans += (deployment.plan,)
        if not self.done:
            sites, fleet = self.world.sites, self.world.fleet.copy()
            for k, i, _ in deployment.plan.contracts:
                fleet["site"][k], fleet["x"][k], fleet["y"][k] = i, sites["x"][i], sites["y"][i]
            self.world = self.world._replace(fleet=fleet)
            self._rows = self._rows + self.simulation.scenario.slots
            self._open_round()

    def metrics(self) -> dict[str, float]:
        """The metrics of the rounds that are booked."""
        return episode_metrics(self._totals, self.simulation.scenario.message_seconds)

    def _open_round(self) -> None:
        simulation, (sites, fleet, _) = self.simulation, self.world
        parameters, slots = simulation.parameters, simulation.scenario.slots
        requests = np.empty(len(sites), REQUEST)
        self.expected, forecast, travel, asks = _draw_round(
            parameters, sites, fleet, simulation.given_travel,
            read_loads(simulation.trace.held_loads, self._series, self._rows, slots),
            simulation.forecasts.loads(self._series, self._rows),
            self.round, self.key(streams.ROUND), requests,
        )  # fmt: skip
        self.market = Market(
            simulation.scenario, frozen(parameters), frozen(sites), frozen(fleet), frozen(forecast),
            frozen(requests), frozen(sites["price"].copy()), frozen(asks), frozen(travel),
            self.plans,
        )  # fmt: skip
        self.planner_seed = self.key(streams.PLANNER)


@kernel
def _draw_world(
    parameters: np.ndarray,
    pinned: np.ndarray,
    at_sites: bool,
    layout_key: int,
    key: int,
    sites: np.ndarray,
    fleet: np.ndarray,
    devices: np.ndarray,
) -> None:
    params = parameters[0]
    draw_sites(params, pinned, fork(layout_key, _SITES), sites)
    draw_fleet(params, sites, at_sites, fork(layout_key, _FLEET), fleet)
    draw_devices(params, fork(key, _DEVICES), devices)


@kernel
def _draw_round(
    parameters: np.ndarray,
    sites: np.ndarray,
    fleet: np.ndarray,
    given_travel: np.ndarray,
    loads: np.ndarray,
    forecast_loads: np.ndarray,
    round_: int,
    key: int,
    requests: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    params = parameters[0]
    expected = expected_users(params, loads, round_, fork(key, _DRIFT))
    forecast = expected_users(params, forecast_loads, round_, fork(key, _DRIFT))
    make_requests(params, sites, forecast, fork(key, _WINDOWS), requests)
    travel = travel_times(params, sites, fleet, given_travel, fork(key, _ROADS))
    return expected, forecast, travel, true_asks(params, fleet, travel)
