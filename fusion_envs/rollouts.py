"""Playing whole episodes with a planner and a scheduler, without an environment."""

from collections.abc import Iterator, Mapping, Sequence
from statistics import fmean
from typing import NamedTuple

from fusion_envs.errors import whole_number
from fusion_envs.offline.deployment import Deployment, deploy
from fusion_envs.offline.market import Market
from fusion_envs.offline.plan import Plan
from fusion_envs.online.round import RoundTasks
from fusion_envs.plugins import (
    ForecasterLike,
    PlannerLike,
    SchedulerLike,
    load_planner,
    load_scheduler,
)
from fusion_envs.protocols import Planner, Scheduler
from fusion_envs.scenarios import ScenarioLike
from fusion_envs.simulation import Episode, Simulation
from fusion_envs.streams import episode_seeds
from fusion_envs.traces.loading import TraceLike


class PlayedRound(NamedTuple):
    market: Market
    deployment: Deployment
    tasks: RoundTasks
    gain: float


def play_rounds(episode: Episode, planner: Planner, scheduler: Scheduler) -> Iterator[PlayedRound]:
    """Play an episode, and yield each round just before it is booked."""
    while not episode.done:
        market, tasks = episode.market, RoundTasks(episode, scheduler)
        deployment = deploy(market, planner.plan(market, episode.planner_seed))
        unaided = tasks.serve(deploy(market, Plan.of()).providers)
        gain = tasks.serve(deployment.providers) - unaided - deployment.tally["fleet_cost"][0]
        yield PlayedRound(market, deployment, tasks, float(gain))
        episode.close_round(deployment, tasks.tallies)


def play(episode: Episode, planner: Planner, scheduler: Scheduler) -> dict[str, float]:
    """An episode's metrics. `unconverged` counts the plans and slots whose search was cut short."""
    gain, unconverged = 0.0, 0
    for played in play_rounds(episode, planner, scheduler):
        gain += played.gain
        unconverged += (not played.deployment.plan.converged) + int((~played.tasks.converged).sum())
    return {**episode.metrics(), "gain": gain, "unconverged": float(unconverged)}


def mean_metrics(episodes: Sequence[Mapping[str, float]]) -> dict[str, float]:
    return {name: fmean(episode[name] for episode in episodes) for name in episodes[0]}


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
    methods = load_planner(planner), load_scheduler(scheduler)
    simulation = Simulation(scenario, trace, split, forecaster)
    return [play(simulation.episode(seed), *methods) for seed in seeds]
