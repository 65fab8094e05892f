"""Means, paired differences and ratios, with 95% bootstrap intervals.

A sample is a matrix of training seeds × episodes; a method that is not trained has one row.
Two samples are paired by episode, and their seeds are independent.

A plain bootstrap of three seeds covers the truth only three times in four. So the seeds' part is
drawn from Student's t, and the episodes' part is widened by the same factor that turns z into t.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

RESAMPLES = 2000
_RANKS = np.linspace(0, 100, RESAMPLES)


class Sample(NamedTuple):
    trials: np.ndarray
    values: np.ndarray
    """(training seeds, those trials)."""


class Estimate(NamedTuple):
    mean: float
    low: float | None
    """None if there is only one observation."""
    high: float | None

    def interval(self, show: Callable[[float], str]) -> str:
        if self.low is None or self.high is None or self.low == self.high:
            return ""
        return f"[{show(self.low)}, {show(self.high)}]"

    def text(self, show: Callable[[float], str]) -> str:
        return f"{show(self.mean)} {self.interval(show)}".strip()


def estimate(sample: ArrayLike) -> Estimate:
    return _summary(np.mean(np.asarray(sample)), _resampled_means(sample, 1), np.size(sample))


def difference(sample: np.ndarray, reference: np.ndarray) -> Estimate:
    means = _resampled_means(sample, 1) - _resampled_means(reference, 2)
    return _summary(sample.mean() - reference.mean(), means, max(sample.size, reference.size))


def ratio(sample: np.ndarray, reference: np.ndarray) -> Estimate | None:
    """The ratio of the means; None unless the reference's is clearly above 0."""
    below = _resampled_means(reference, 2)
    if _percentiles(below, [1])[0] <= 0:
        return None
    means = _resampled_means(sample, 1) / below
    return _summary(sample.mean() / reference.mean(), means, max(sample.size, reference.size))


def mean_share(triples: Sequence[tuple[np.ndarray, np.ndarray, np.ndarray]]) -> Estimate:
    """The mean, over some (sample, zero, one), of how far the sample is from zero towards one."""
    shares, resampled = [], []
    for sample, zero, one in triples:
        shares.append((sample.mean() - zero.mean()) / (one.mean() - zero.mean()))
        own, low, high = (
            _resampled_means(part, 1 if np.array_equal(part, sample) else 2)
            for part in (sample, zero, one)
        )
        resampled.append((own - low) / (high - low))
    return _summary(float(np.mean(shares)), np.mean(resampled, axis=0), triples[0][0].size)


def _resampled_means(sample: ArrayLike, seed_stream: int) -> np.ndarray:
    """Every call draws the same episodes, which is what pairs two samples."""
    values = np.asarray(sample, np.float64)
    if np.ptp(values) == 0:
        return np.full(RESAMPLES, values.flat[0])
    seeds, episodes = values.shape
    by_episode, means = values.mean(axis=0) - values.mean(), np.full(RESAMPLES, values.mean())
    if episodes > 1:
        parts = _kept_weights(episodes) if episodes <= 1000 else _weights(episodes)
        means += np.concatenate([weights @ by_episode for weights in parts])
    if seeds > 1:
        error = values.mean(axis=1).std(ddof=1) / np.sqrt(seeds)
        means += error * np.random.default_rng(seed_stream).standard_t(seeds - 1, RESAMPLES)
    return means


def _weights(episodes: int) -> Iterator[np.ndarray]:
    """What each episode counts for in each resample. It comes in parts, to save memory."""
    random = np.random.default_rng(0)
    widening = np.sqrt(episodes / random.chisquare(episodes - 1, RESAMPLES))
    for part in np.split(widening, 20):
        picks = random.integers(episodes, size=(len(part), episodes))
        counts = np.array([np.bincount(row, minlength=episodes) for row in picks])
        yield counts * part[:, None] / episodes


@lru_cache(8)
def _kept_weights(episodes: int) -> list[np.ndarray]:
    return [np.concatenate([*_weights(episodes)])]


def _summary(mean: float, resampled: np.ndarray, observations: int) -> Estimate:
    if observations < 2:
        return Estimate(float(mean), None, None)
    low, high = _percentiles(resampled, [2.5, 97.5])
    return Estimate(float(mean), float(low), float(high))


def _percentiles(resampled: np.ndarray, percents: list[float]) -> np.ndarray:
    """`np.percentile` takes five times as long."""
    return np.interp(percents, _RANKS, np.sort(resampled))
