"""Judging a learner's checkpoints on validation episodes."""

from collections.abc import Mapping, Sequence
from statistics import fmean, geometric_mean
from typing import Any

from fusion_envs.core import episode_seeds, twin
from fusion_envs.engine import OwnReward, Simulation, play
from fusion_envs.model import mean_metrics
from fusion_envs.stages import Stage


def merit(point: Mapping[str, float]) -> float:
    """What the best checkpoint has most of."""
    return point.get("score", point["welfare"])


class Validation:
    """Plays the same episodes of each scenario at every checkpoint.

    Under a user's reward, `score` is an episode's sum of it; in a mix, as if each had as many
    tasks as the first. Else a mix has `ratio_0`, `ratio_1`, … to the paper's method, and their
    geometric mean as `score`. So no size outweighs another.
    """

    def __init__(
        self,
        stage: Stage,
        simulations: Sequence[Simulation],
        episodes: int,
        partners: Mapping[str, Any],
        reward: OwnReward | None,
    ) -> None:
        self._stage, self._simulations, self._reward = stage, simulations, reward
        self._seeds = episode_seeds(0, episodes)
        self._partners = {role: twin(own) for role, own in partners.items()}  # Before training.
        is_compared = len(simulations) > 1 and not reward
        self._levels = (
            [own[stage.metric] for own in self._means(stage.reference)] if is_compared else []
        )

    def __call__(self, policy: Any) -> dict[str, float]:
        means = self._means(policy)
        point = {name: fmean(own[name] for own in means) for name in means[0]}
        if not self._levels:
            return point
        pairs = zip(means, self._levels, strict=True)
        ratios = [
            1 + (own[self._stage.metric] - level) / max(abs(level), 1) for own, level in pairs
        ]
        point |= {f"ratio_{n}": ratio for n, ratio in enumerate(ratios)}
        return point | {"score": geometric_mean(max(ratio, 1e-3) for ratio in ratios)}

    def _means(self, policy: Any) -> list[dict[str, float]]:
        found = {own: self._play(own, policy) for own in dict.fromkeys(self._simulations)}
        return [found[own] for own in self._simulations]

    def _play(self, simulation: Simulation, policy: Any) -> dict[str, float]:
        team = {role: twin(own) for role, own in self._partners.items()} | {
            self._stage.role: policy
        }
        if reward := self._reward:
            reward.total = 0.0
        played = play(simulation, self._seeds, **team, watch=reward.watch if reward else None)
        metrics = mean_metrics([episode.metrics for episode in played])
        own, first = simulation.scenario, self._simulations[0].scenario
        size = own.users * own.episode_steps / (first.users * first.episode_steps)
        return metrics | {"score": reward.total / size / len(self._seeds)} if reward else metrics
