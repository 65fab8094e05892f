"""Judging a learner's checkpoints on validation episodes."""

from collections.abc import Mapping

from fusion_envs.core import episode_seeds
from fusion_envs.engine import OwnReward, PlannerLike, SchedulerLike, Simulation, play
from fusion_envs.model import mean_metrics


def merit(point: Mapping[str, float]) -> float:
    """What the best checkpoint has most of."""
    return point.get("score", point["welfare"])


def validate(
    simulation: Simulation,
    episodes: int,
    methods: tuple[PlannerLike, SchedulerLike],
    reward: OwnReward | None,
) -> dict[str, float]:
    """The mean metrics. Under a user's reward, `score` is an episode's sum of it."""
    sums: list[float] = []
    watch = reward and (lambda step: sums.append(float(reward(step).sum())))
    played = play(simulation, episode_seeds(0, episodes), *methods, watch)
    metrics = mean_metrics([episode.metrics for episode in played])
    return metrics | {"score": sum(sums) / episodes} if reward else metrics
