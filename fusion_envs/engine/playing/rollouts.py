"""Playing whole episodes with a method in each role, without an environment."""

import time
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from fusion_envs.core.errors import InputError, whole_number
from fusion_envs.core.memory import check_memory
from fusion_envs.core.private import shown_to
from fusion_envs.core.promises import declares, start_episode
from fusion_envs.core.settings import name_of
from fusion_envs.core.streams import episode_seeds
from fusion_envs.data.loading import TraceLike
from fusion_envs.engine.checking.run_warnings import (
    NEVER_FLOWN,
    RunWarning,
    has_never_flown,
    warn_about_run,
)
from fusion_envs.engine.loading.catalogue import ScenarioLike, with_settings
from fusion_envs.engine.loading.plugins import (
    DEFAULT_METHODS,
    AllocatorLike,
    ForecasterLike,
    PilotLike,
    PlannerLike,
    SchedulerLike,
)
from fusion_envs.engine.loading.protocols import Planner
from fusion_envs.engine.loading.team import Team, load_team
from fusion_envs.engine.playing.asking import Effort, takes_many
from fusion_envs.engine.playing.own_rewards import OwnReward, RewardLike
from fusion_envs.engine.playing.service import Service
from fusion_envs.engine.stepping.driver import Driver
from fusion_envs.engine.stepping.footprint import RESULT_BYTES
from fusion_envs.engine.stepping.simulation import Episode, Simulation
from fusion_envs.engine.stepping.step_outcome import StepOutcome, Watcher
from fusion_envs.model.games import game_of
from fusion_envs.model.metrics import METRICS
from fusion_envs.model.scenario import Scenario
from fusion_envs.model.trading.deployment import Deployment, deploy
from fusion_envs.model.trading.market import Market

Probe = Callable[[Driver, StepOutcome, Mapping[str, np.ndarray]], object]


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


def rollout(
    planner: PlannerLike | None = None,
    scheduler: SchedulerLike | None = None,
    *,
    pilot: PilotLike | None = None,
    allocator: AllocatorLike | None = None,
    forecaster: ForecasterLike = DEFAULT_METHODS["forecaster"],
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
    The users follow `scheduler`, by default `pg-brd`; or with device queues `allocator`, by default
    `least-cost`.

    Each of `metrics` is a function as for a reward, whose sum over the episode gets its name.
    Further keyword arguments change the scenario's settings.
    """
    episodes = whole_number("episodes", episodes, 1)
    what = f"A list of {episodes:,} episodes"
    check_memory(what, episodes * RESULT_BYTES, "Play fewer at a time.")
    seeds = episode_seeds(seed, episodes)
    simulation = Simulation(with_settings(rollout, scenario, settings), trace, split, forecaster)
    warn_about_run(simulation)
    team = load_team(
        simulation.scenario, planner=planner, scheduler=scheduler, pilot=pilot, allocator=allocator
    )
    played = play(simulation, seeds, team, metrics=metrics)
    return [episode.metrics for episode in played]


def play(
    simulation: Simulation,
    seeds: Sequence[int],
    team: Team,
    *,
    watch: Watcher | None = None,
    probe: Probe | None = None,
    batch_users: int = 2400,
    timed: bool = False,
    metrics: Sequence[RewardLike] = (),
) -> Iterator[Played]:
    """Play the episodes of these seeds: in order, or together if the scheduler can.

    Args:
        watch: Sees every step that counts.
        probe: Sees those steps too, between the driver and the sums of `metrics` so far.
        batch_users: The most users of the episodes that are played together.
        metrics: Functions of a step's outcome, as for rewards, to be summed over each episode.
        timed: Whether the timings matter, which costs time where episodes are played together.
    """
    scenario = simulation.scenario
    service = Service(team.users_method, team.pilot)
    own_metrics = metrics_by_name(metrics, scenario)
    steps = scenario.slots * scenario.steps_per_slot
    count = 1
    if _can_play_together(scenario, team):
        # Each episode must have its turn to be timed, so there are no more of them than steps.
        count = max(1, min(batch_users // scenario.users, steps))
    flying_energy = 0.0
    for first in range(0, len(seeds), count):
        episodes = [simulation.episode(seed) for seed in seeds[first : first + count]]
        effort = Effort(len(episodes), steps, times_batches=timed)
        group = _Group(episodes, effort, own_metrics, watch, probe)
        for played in group.play(team.planner, service):
            flying_energy += played.metrics["uav_energy"]
            yield played
    is_meant_to_fly = not declares(team.pilot, "stays_grounded")
    if seeds and is_meant_to_fly and has_never_flown(scenario, flying_energy):
        warnings.warn(NEVER_FLOWN, RunWarning, stacklevel=3)


def metrics_by_name(metrics: Sequence[RewardLike], scenario: Scenario) -> dict[str, OwnReward]:
    """A user's metrics, loaded and checked, by the names that results give them."""
    if isinstance(metrics, str) or not isinstance(metrics, Sequence):
        raise InputError("metrics must be a list of functions, or of their module:function.")
    named = {name_of(metric).strip("<>"): OwnReward(metric, "metric") for metric in metrics}
    if len(named.keys() - game_of(scenario).taken_names) < len(metrics):
        raise InputError("Each of metrics needs a name of its own, unlike the built-in ones too.")
    return named


def _can_play_together(scenario: Scenario, team: Team) -> bool:
    """Episodes in lockstep call the methods in another order, which none of them may notice."""
    if scenario.rounds > 1 and not declares(team.planner, "stateless"):
        return False
    if team.pilot and not declares(team.pilot, "stateless"):
        return False
    return takes_many(team.users_method)


class _Group:
    """Episodes that are played in lockstep. Each array has a total for each episode."""

    def __init__(
        self,
        episodes: list[Episode],
        effort: Effort,
        own_metrics: dict[str, OwnReward],
        watch: Watcher | None,
        probe: Probe | None,
    ) -> None:
        self._episodes = episodes
        self._effort = effort
        self._own_metrics = own_metrics
        self._watch = watch
        self._probe = probe
        self._rounds: list[list[PlannedRound]] = [[] for _ in episodes]
        self._own_totals = {name: np.zeros(len(episodes)) for name in own_metrics}
        self._gains = np.zeros(len(episodes))
        self._unconverged = np.zeros(len(episodes))
        self._polls = np.zeros(len(episodes))
        self._planning_seconds = np.zeros(len(episodes))
        self._scheduling_seconds = np.zeros(len(episodes))

    def play(self, planner: Planner, service: Service) -> list[Played]:
        effort = self._effort
        service.start(self._episodes, effort)
        watch = None
        if self._watch or self._probe or self._own_metrics:
            watch = partial(self._see, service.driver)
        while not self._episodes[0].done:
            deployments = [self._plan(planner, e) for e in range(len(self._episodes))]
            self._gains += service.serve_round(deployments, watch)
            self._polls += effort.polls.mean(axis=1)
            self._unconverged += effort.is_cut_short.sum(axis=1)
            self._scheduling_seconds += effort.mean_seconds()
            service.book_round(deployments)
        return [self._result(e, metrics) for e, metrics in enumerate(service.driver.metrics())]

    def _plan(self, planner: Planner, e: int) -> Deployment:
        episode = self._episodes[e]
        if episode.round == 0:
            start_episode(planner)
        market = shown_to(planner, episode.market)
        started = time.perf_counter()
        plan = planner.plan(market, episode.planner_seed)
        self._planning_seconds[e] += time.perf_counter() - started
        deployment = deploy(episode.market, plan)
        planned = PlannedRound(episode.market, deployment, episode.planner_seed, episode.spells)
        self._rounds[e].append(planned)
        if not plan.converged:
            self._unconverged[e] += 1
        return deployment

    def _see(self, driver: Driver, step: StepOutcome) -> None:
        for name, metric in self._own_metrics.items():
            self._own_totals[name] += metric.sums(step)
        if self._watch:
            self._watch(step)
        if self._probe:
            self._probe(driver, step, self._own_totals)

    def _result(self, e: int, metrics: dict[str, float]) -> Played:
        episode = self._episodes[e]
        scenario = episode.simulation.scenario
        metrics["gain"] = float(self._gains[e])
        metrics["unconverged"] = float(self._unconverged[e])
        for name, totals in self._own_totals.items():
            if name in metrics and name not in METRICS:
                raise InputError(f"An extension has the metric {name}. Give yours another name.")
            metrics[name] = float(totals[e])

        seconds = {}
        game = game_of(scenario)
        if game.fleet_role == "pilot":
            seconds["steer_ms"] = self._effort.steering_seconds[e] / scenario.episode_steps
        if game.fleet_role == "planner":
            seconds["plan_ms"] = self._planning_seconds[e] / scenario.rounds
        of_users = "schedule_ms" if game.has_seats else "allocate_ms"
        seconds[of_users] = self._scheduling_seconds[e] / scenario.rounds
        return Played(
            metrics=metrics,
            timings={name: 1000 * float(mean) for name, mean in seconds.items()},
            rounds=self._rounds[e],
            polls=float(self._polls[e]) / scenario.rounds,
            polls_unstated=bool(self._effort.polls_unstated[e]),
        )
