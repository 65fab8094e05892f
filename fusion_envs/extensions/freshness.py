"""The age of information."""

from typing import Any

import numpy as np

import fusion_envs


class Freshness(fusion_envs.Extension):
    """A user's *age* is the time since its newest finished task arrived. It starts at 0.

    A dropped task does not count. The metric `mean_age` is the mean over users and time (s).

    Args:
        price: What a user pays for each second, for each second of its age (money/s²).
    """

    def __init__(self, price: float = 0.05) -> None:
        self.price = price

    def start(self, step: Any) -> None:
        self.newest = np.zeros(len(step.users))  # When each user's newest finished task arrived.
        self.area = 0.0
        self.seconds = 0.0

    def prepare(self, step: Any) -> None:
        ages = self.seconds - self.newest
        step.users.features["age"] = ages / (10 + ages)

    def finish(self, step: Any) -> None:
        end = self.seconds + step.seconds
        areas = (self.seconds + step.seconds / 2 - self.newest) * step.seconds  # Under each age.

        ended = step.ended
        arrivals = ended.step * step.seconds
        finishes = arrivals + ended.age
        for row in np.argsort(finishes):
            user = ended.user[row]
            if not ended.dropped[row] and arrivals[row] > self.newest[user]:
                areas[user] -= (arrivals[row] - self.newest[user]) * (end - finishes[row])
                self.newest[user] = arrivals[row]

        step.users.cost += self.price * areas
        self.area += areas.mean()
        self.seconds = end

    def metrics(self) -> dict[str, float]:
        return {"mean_age": self.area / self.seconds if self.seconds else 0.0}
