"""Playing whole episodes with a planner or pilot and a scheduler, without an environment."""

import copy
import time
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from fusion_envs.core.errors import InputError, whole_number
from fusion_envs.core.memory import check_memory
from fusion_envs.core.private import shown_to
from fusion_envs.core.promises import declares, start_episode, twin
from fusion_envs.core.settings import name_of
from fusion_envs.core.streams import episode_seeds
from fusion_envs.data.loading import TraceLike
from fusion_envs.engine.catalogue import ScenarioLike, with_settings
from fusion_envs.engine.driver import Driver, takes_many
from fusion_envs.engine.footprint import RESULT_BYTES
from fusion_envs.engine.plugins import (
    ForecasterLike,
    PilotLike,
    PlannerLike,
    SchedulerLike,
    load_fleet_methods,
    load_scheduler,
)
from fusion_envs.engine.protocols import Pilot, Planner, Scheduler
from fusion_envs.engine.run_warnings import warn_about_run
from fusion_envs.engine.simulation import Episode, Simulation
from fusion_envs.engine.step_outcome import OwnReward, RewardLike, StepOutcome, Watcher
from fusion_envs.model.metrics import METRICS
from fusion_envs.model.trading.deployment import Deployment, deploy
from fusion_envs.model.trading.market import Market
from fusion_envs.model.trading.plan import Plan


class Service:
    """A scheduler that serves episodes under their plans or pilot, beside a twin without UAVs."""

    driver: Driver

    def __init__(self, scheduler: SchedulerLike, pilot: Pilot | None = None) -> None:
        self.scheduler, self._pilots = load_scheduler(scheduler), [pilot] if pilot else []
        self._unaided_scheduler = twin(self.scheduler)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Service":
        for scheduler in (self.scheduler, self._unaided_scheduler):
            if id(scheduler) not in memo:
                memo[id(scheduler)] = twin(scheduler)
        other = copy.copy(self)
        vars(other).update(copy.deepcopy(vars(self), memo))
        return other

    def start(self, episodes: Sequence[Episode]) -> None:
        start_episode(self.scheduler)
        if self._unaided_scheduler is not self.scheduler:
            start_episode(self._unaided_scheduler)
        for pilot in self._pilots:
            start_episode(pilot)
        self.driver = Driver(episodes)
        self._unaided_state = self.driver.carried
        self._open_round()

    def try_out(
        self, deployments: Sequence[Deployment], watch: Watcher | None = None
    ) -> np.ndarray:
        """What the plans would gain in this round. It leaves no trace in the scheduler."""
        return self._gains(deployments, twin(self.scheduler), watch)

    def close_round(
        self, deployments: Sequence[Deployment], watch: Watcher | None = None
    ) -> np.ndarray:
        """Play the round, book it and open the next. Returns each episode's gain."""
        driver = self.driver
        gains = self._gains(deployments, self.scheduler, watch)
        self.seconds = driver.seconds.sum(axis=1) / driver.timed.sum(axis=1).clip(1)
        self.cut_short, self.polls = driver.cut_short.sum(axis=1), driver.polls.mean(axis=1)
        if driver.close_round(deployments):
            self._open_round()
        return gains

    def _open_round(self) -> None:
        nothing = [deploy(episode.market, Plan.of()) for episode in self.driver.episodes]
        self._state, self.driver.pilots = self.driver.carried, ()
        self._unaided = self.driver.serve(nothing, self._unaided_scheduler, self._unaided_state)
        self._unaided_state = self.driver.carried

    def _gains(
        self, deployments: Sequence[Deployment], scheduler: Scheduler, watch: Watcher | None
    ) -> np.ndarray:
        self.driver.pilots = self._pilots * len(deployments)
        return self.driver.serve(deployments, scheduler, self._state, watch) - self._unaided


class PlannedRound(NamedTuple):
    market: Market
    deployment: Deployment
    planner_seed: int
    spells: np.ndarray | None


class Played(NamedTuple):
    metrics: dict[str, float]
    """`unconverged` counts the plans and slots whose search was cut short."""
    timings: dict[str, float]
    """The mean time of a call, in ms."""
    rounds: list[PlannedRound]
    polls: float
    """The mean in a step."""
    polls_unstated: bool
    """Whether the scheduler ever left its polls out, so that it may have needed more."""


def play(
    simulation: Simulation,
    seeds: Sequence[int],
    planner: PlannerLike | None = None,
    scheduler: SchedulerLike = "pg-brd",
    watch: Watcher | None = None,
    batch_users: int = 2400,
    pilot: PilotLike | None = None,
    timed: bool = False,
    metrics: Sequence[RewardLike] = (),
) -> Iterator[Played]:
    """Play the episodes of these seeds: in order, or together if the scheduler can.

    Args:
        watch: Sees every step that counts.
        batch_users: The most users of the episodes that are played together.
        metrics: Functions of a step's outcome, as for rewards, to be summed over each episode.
        timed: Whether the timings matter, which costs time where episodes are played together.
    """
    scenario, count = simulation.scenario, 1
    planner, pilot = load_fleet_methods(scenario, planner, pilot)
    service = Service(scheduler, pilot)
    if isinstance(metrics, str) or not isinstance(metrics, Sequence):
        raise InputError("metrics must be a list of functions, or of their module:function.")
    measures = {name_of(own).strip("<>"): OwnReward(own, "metric") for own in metrics}
    if len(measures.keys() - {*METRICS, "unconverged", "polls"}) < len(metrics):
        raise InputError("Each of metrics needs a name of its own, unlike the built-in ones too.")
    keeps_order = scenario.rounds == 1 or declares(planner, "stateless")  # Of the planner's calls.
    if (
        keeps_order
        and (not pilot or declares(pilot, "stateless"))
        and takes_many(service.scheduler)
    ):
        steps = scenario.slots * scenario.steps_per_slot  # Each must have its turn to be timed.
        count = max(1, min(batch_users // scenario.users, steps))
    for first in range(0, len(seeds), count):
        episodes = [simulation.episode(seed) for seed in seeds[first : first + count]]
        yield from _play_together(episodes, planner, service, watch, timed, measures)


def _play_together(
    episodes: list[Episode],
    planner: Planner,
    service: Service,
    watch: Watcher | None,
    timed: bool,
    measures: dict[str, OwnReward],
) -> Iterator[Played]:
    def see(step: StepOutcome) -> None:
        for name, measure in measures.items():
            totals[name] += measure.sums(step)
        if watch:
            watch(step)

    gains, unconverged, polls, planning, scheduling = np.zeros((5, len(episodes)))
    totals = {name: np.zeros(len(episodes)) for name in measures}
    rounds: list[list[PlannedRound]] = [[] for _ in episodes]
    service.start(episodes)
    service.driver.times_batches = timed
    while not episodes[0].done:
        deployments = []
        for e, episode in enumerate(episodes):
            if not episode.round:
                start_episode(planner)
            market = shown_to(planner, episode.market)
            started = time.perf_counter()
            plan = planner.plan(market, episode.planner_seed)
            planning[e] += time.perf_counter() - started
            deployments.append(deploy(episode.market, plan))
            planned = episode.market, deployments[e], episode.planner_seed, episode.spells
            rounds[e].append(PlannedRound(*planned))
            unconverged[e] += not plan.converged
        gains += service.close_round(deployments, see if watch or measures else None)
        polls += service.polls
        unconverged += service.cut_short
        scheduling += service.seconds
    for e, episode in enumerate(episodes):
        own = {"gain": float(gains[e]), "unconverged": float(unconverged[e])}
        own |= {name: float(total[e]) for name, total in totals.items()}
        seconds = {"plan_ms": planning[e], "schedule_ms": scheduling[e]}
        timings = {name: 1000 * float(total) / episode.round for name, total in seconds.items()}
        if episode.market.scenario.flight:  # A pilot takes the planner's place.
            steering = service.driver.steering_seconds[e] / episode.market.scenario.episode_steps
            timings = {"steer_ms": 1000 * float(steering), "schedule_ms": timings["schedule_ms"]}
        yield Played(
            metrics=episode.metrics() | own,
            timings=timings,
            rounds=rounds[e],
            polls=float(polls[e]) / episode.round,
            polls_unstated=bool(service.driver.polls_unstated[e]),
        )


def rollout(
    planner: PlannerLike | None = None,
    scheduler: SchedulerLike = "pg-brd",
    *,
    pilot: PilotLike | None = None,
    forecaster: ForecasterLike = "pro-lnn",
    scenario: ScenarioLike = "default",
    trace: TraceLike = None,
    split: str = "test",
    episodes: int = 10,
    seed: int = 0,
    metrics: Sequence[RewardLike] = (),
    **settings: Any,
) -> list[dict[str, float]]:
    """The metrics of each episode: those of an environment after `reset(seed=seed)`, in order.

    The UAVs follow `planner`, by default `off-aic2`; or with flight `pilot`, by default `chase`.
    Each of `metrics` is a function as for a reward, whose sum over the episode gets its name.
    Further keyword arguments change the scenario's settings.
    """
    episodes = whole_number("episodes", episodes, 1)
    check_memory(
        f"A list of {episodes:,} episodes", episodes * RESULT_BYTES, "Play fewer at a time."
    )
    seeds = episode_seeds(seed, episodes)
    simulation = Simulation(with_settings(rollout, scenario, settings), trace, split, forecaster)
    warn_about_run(simulation)
    played = play(simulation, seeds, planner, scheduler, pilot=pilot, metrics=metrics)
    return [episode.metrics for episode in played]
