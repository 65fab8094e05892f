"""The tables of the UAVs: a row for each contract, or with flight for each swarm's step."""

import numpy as np

from fusion_envs import Planner, Scenario, StepOutcome
from fusion_envs.engine import Played
from fusion_envs.model import settle
from fusion_train.logs.rows import Now, Write, extension_columns

_SWARM_COLUMNS = (
    "site", "x", "y", "battery", "airborne", "homeward", "forced", "seats", "served", "energy",
    "cost", "welfare",
)  # fmt: skip


class SwarmSteps:
    def __init__(self, scenario: Scenario, write: Write) -> None:
        self._scenario = scenario
        self._write = write
        self._swarms: list[np.ndarray] = []  # The swarms after each step of the episode.
        self._added: list[dict[str, np.ndarray]] = []

    def add_step(self, now: Now, step: StepOutcome) -> None:
        self._swarms.append(step.swarms[0])
        self._added.append(extension_columns(step, "swarms"))

    def end_episode(self, episode: int, played: Played) -> None:
        scenario = self._scenario
        swarms = np.array(self._swarms)
        steps, pairs = np.indices(swarms.shape).reshape(2, -1)
        rounds, slots = np.divmod(steps // scenario.steps_per_slot, scenario.slots)
        columns = {
            "episode": np.full_like(steps, episode),
            "round": rounds,
            "slot": slots,
            "step": steps,
            "ap": pairs,
        }
        for name in _SWARM_COLUMNS:
            columns[name] = swarms[name].ravel()
        if scenario.extensions:
            columns["height"] = swarms["height"].ravel()
        for name in self._added[0]:
            columns[name] = np.concatenate([added[name] for added in self._added])
        self._write(columns)
        self._swarms = []
        self._added = []


class Contracts:
    """`planner` is that of the episodes, whose rule sets the prices."""

    def __init__(self, planner: Planner, write: Write) -> None:
        self._planner = planner
        self._write = write

    def add_step(self, now: Now, step: StepOutcome) -> None:
        """No step changes a contract."""

    def end_episode(self, episode: int, played: Played) -> None:
        for round_number, planned in enumerate(played.rounds):
            market = planned.market
            plan = planned.deployment.plan
            stops = planned.deployment.stops
            pairs, sites, uavs = plan.contracts.T
            prices = settle(self._planner, market, plan, planned.planner_seed)
            columns = {
                "episode": np.full(len(stops), episode),
                "round": np.full(len(stops), round_number),
                "ap": pairs,
                "site": sites,
                "uavs": uavs,
                "seats": uavs * market.fleet["uav_seats"][pairs],
                "arrival": stops["arrival"],
                "first_slot": stops["first"],
                "slots": stops["slots"],
                "billed_tasks": stops["tasks"],
                "cost": stops["cost"],
                "bid": market.bids[sites],
                "ask": market.asks[pairs],
                "payment": prices.payments,
                "reward": prices.rewards,
            }
            self._write(columns)
