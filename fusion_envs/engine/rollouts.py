"""Playing whole episodes with a planner and a scheduler, without an environment."""

import time
from collections.abc import Iterator, Mapping, Sequence
from statistics import fmean
from typing import NamedTuple

import numpy as np

from fusion_envs.core.errors import whole_number
from fusion_envs.core.promises import twin
from fusion_envs.core.streams import episode_seeds
from fusion_envs.data.loading import TraceLike
from fusion_envs.engine.catalogue import ScenarioLike
from fusion_envs.engine.plugins import (
    ForecasterLike,
    PlannerLike,
    SchedulerLike,
    load_planner,
    load_scheduler,
)
from fusion_envs.engine.protocols import Planner, Scheduler
from fusion_envs.engine.round import RoundTasks
from fusion_envs.engine.simulation import Episode, Simulation
from fusion_envs.model.deployment import Deployment, deploy
from fusion_envs.model.market import Market
from fusion_envs.model.metrics import observed
from fusion_envs.model.plan import Plan


class Team(NamedTuple):
    """The methods that play episodes."""

    planner: Planner
    scheduler: Scheduler
    unaided: Scheduler
    """The scheduler's twin, for the run without contracts that `gain` needs."""

    @classmethod
    def of(cls, planner: PlannerLike, scheduler: SchedulerLike) -> "Team":
        loaded = load_scheduler(scheduler)
        return cls(load_planner(planner), loaded, twin(loaded))


class PlayedRound(NamedTuple):
    market: Market
    deployment: Deployment
    tasks: RoundTasks
    gain: float
    plan_seconds: float


class Played(NamedTuple):
    metrics: dict[str, float]
    """`unconverged` counts the plans and slots whose search was cut short."""
    timings: dict[str, float]
    """The mean time of a call, in ms."""
    plans: tuple[Plan, ...]


def play_rounds(episode: Episode, team: Team) -> Iterator[PlayedRound]:
    """Play an episode, and yield each round just before it is booked."""
    while not episode.done:
        market, tasks, started = episode.market, RoundTasks(episode), time.perf_counter()
        plan = team.planner.plan(market, episode.planner_seed)
        seconds, deployment = time.perf_counter() - started, deploy(market, plan)
        unaided = tasks.serve(deploy(market, Plan.of()).providers, team.unaided)
        aided = tasks.serve(deployment.providers, team.scheduler)
        gain = float(aided - unaided - deployment.tally["fleet_cost"][0])
        yield PlayedRound(market, deployment, tasks, gain, seconds)
        episode.close_round(deployment, tasks.tallies)


def play(episode: Episode, team: Team) -> Played:
    totals = np.zeros(4)
    for _, deployment, tasks, gain, seconds in play_rounds(episode, team):
        cut_short = (not deployment.plan.converged) + (~tasks.converged).sum()
        totals += gain, cut_short, seconds, tasks.seconds.mean()
    gain, unconverged = totals[:2].tolist()
    plan_ms, schedule_ms = (1000 * totals[2:] / episode.round).tolist()
    metrics = {**episode.metrics(), "gain": gain, "unconverged": unconverged}
    return Played(metrics, {"plan_ms": plan_ms, "schedule_ms": schedule_ms}, episode.plans)


def mean_metrics(episodes: Sequence[Mapping[str, float]]) -> dict[str, float]:
    seen = [observed(episode) for episode in episodes]
    return {name: fmean([row[name] for row in seen if name in row] or [0]) for name in episodes[0]}


def rollout(
    planner: PlannerLike = "off-aic2",
    scheduler: SchedulerLike = "pg-brd",
    *,
    forecaster: ForecasterLike = "pro-lnn",
    scenario: ScenarioLike = "default",
    trace: TraceLike = None,
    split: str = "test",
    episodes: int = 10,
    seed: int = 0,
) -> list[dict[str, float]]:
    """The metrics of each episode: those of an environment after `reset(seed=seed)`, in order."""
    seeds = episode_seeds(seed, whole_number("episodes", episodes, 1))
    team = Team.of(planner, scheduler)
    simulation = Simulation(scenario, trace, split, forecaster)
    return [play(simulation.episode(seed), team).metrics for seed in seeds]
