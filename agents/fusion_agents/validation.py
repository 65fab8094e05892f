"""Judging a learner's checkpoints on validation episodes."""

from collections.abc import Mapping, Sequence
from statistics import fmean, geometric_mean
from typing import Any

from fusion_envs.core import episode_seeds, twin
from fusion_envs.engine import OwnReward, Simulation, play
from fusion_envs.model import mean_metrics

_STAGES = {"online": ("welfare", "pg-brd"), "offline": ("gain", "off-aic2")}


def merit(point: Mapping[str, float]) -> float:
    """What the best checkpoint has most of."""
    return point.get("score", point["welfare"])


class Validation:
    """Plays the same episodes of each scenario at every checkpoint.

    Under a user's reward, `score` is an episode's sum of it. Else a mix has `ratio_0`, `ratio_1`, …
    to the paper's method, and their geometric mean as `score`, so that no size outweighs another.
    """

    def __init__(
        self,
        stage: str,
        simulations: Sequence[Simulation],
        episodes: int,
        partner: Any,
        reward: OwnReward | None,
    ) -> None:
        self._stage, self._simulations, self._reward = stage, simulations, reward
        self._seeds, self._partner = (
            episode_seeds(0, episodes),
            twin(partner),
        )  # As it was before training.
        self._metric, reference = _STAGES[stage]
        is_compared = len(simulations) > 1 and not reward
        self._levels = [
            self._play(own, reference)[self._metric] for own in simulations if is_compared
        ]

    def __call__(self, policy: Any) -> dict[str, float]:
        means = [self._play(simulation, policy) for simulation in self._simulations]
        point = {name: fmean(own[name] for own in means) for name in means[0]}
        if not self._levels:
            return point
        pairs = zip(means, self._levels, strict=True)
        ratios = [1 + (own[self._metric] - level) / max(abs(level), 1) for own, level in pairs]
        point |= {f"ratio_{n}": ratio for n, ratio in enumerate(ratios)}
        return point | {"score": geometric_mean(max(ratio, 1e-3) for ratio in ratios)}

    def _play(self, simulation: Simulation, policy: Any) -> dict[str, float]:
        sums: list[float] = []
        reward = self._reward
        watch = reward and (lambda step: sums.append(float(reward(step).sum())))
        partner = twin(self._partner)
        team = (partner, policy) if self._stage == "online" else (policy, partner)
        played = play(simulation, self._seeds, *team, watch)
        metrics = mean_metrics([episode.metrics for episode in played])
        return metrics | {"score": sum(sums) / len(self._seeds)} if reward else metrics
