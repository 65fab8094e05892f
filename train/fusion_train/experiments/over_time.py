"""Features and metrics against an episode's time: what a job keeps for `over_time`."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from fusion_envs import Scenario, StepOutcome, observe_devices, observe_sky
from fusion_envs.engine import Driver, first_signals, on_any_trace
from fusion_envs.flight import SWARM_FEATURES
from fusion_envs.model import METRICS, by_column, game_of, observed, provider_rows
from fusion_envs.resources import USER_FEATURES
from fusion_train.experiments.points import Point

_MOST_MOMENTS = 600
_ByName = dict[str, np.ndarray]
"""Each array has a number for each episode of a batch."""


class Course(NamedTuple):
    """The mean over episodes at each of these moments (s)."""

    seconds: np.ndarray
    means: np.ndarray
    is_feature: bool


def names_over_time(point: Point) -> list[str]:
    """The metrics and features that can be drawn of that point."""
    scenario = point.scenario
    features: list[str] = []
    if scenario.extensions:
        features += _extension_features(scenario, first_signals(on_any_trace(scenario)).features)
    if scenario.device_queues:
        features += [f"users.{feature.name}" for feature in USER_FEATURES]
    if scenario.flight:
        features += [f"swarms.{feature.name}" for feature in SWARM_FEATURES]
    metrics = [name for name in game_of(scenario).metrics if name != "gain"]
    return [*metrics, *point.extension_metrics, *map(_without_group, features), *features]


class Courses:
    """Sums each name's values over the episodes, at evenly spaced steps.

    A feature is the mean over its group when the step begins. A metric is that after the step.
    """

    def __init__(self, names: Sequence[str], scenario: Scenario) -> None:
        self._names = names
        self._scenario = scenario
        self._stride = math.ceil(scenario.episode_steps / _MOST_MOMENTS)
        self._totals: dict[str, dict[str, Any]] = {}

    def probe(self, driver: Driver, step: StepOutcome, own_sums: Mapping[str, np.ndarray]) -> None:
        """`own_sums` has the sums so far of the user's metrics."""
        steps_after = driver.steps_left - 1
        if steps_after % self._stride:  # So the last step is always among them.
            return
        metrics = _metrics(driver, own_sums)
        features = {} if metrics.keys() >= set(self._names) else _features(driver)
        for name in self._names:
            if name in metrics:
                self._add(name, driver.episode_step + 1, metrics[name], is_feature=False)
            elif name in features:
                self._add(name, driver.episode_step, features[name], is_feature=True)

    def result(self) -> dict[str, Any]:
        """Plain JSON, which `course_of` reads."""
        return {
            name: {
                "is_feature": totals["is_feature"],
                "seconds": [step * self._scenario.step_seconds for step in totals["sums"]],
                "sums": list(totals["sums"].values()),
                "counts": list(totals["counts"].values()),
            }
            for name, totals in self._totals.items()
        }

    def _add(self, name: str, step: int, values: np.ndarray, is_feature: bool) -> None:
        totals = self._totals.setdefault(name, {"is_feature": is_feature, "sums": {}, "counts": {}})
        seen = values[~np.isnan(values)]
        totals["sums"][step] = totals["sums"].get(step, 0.0) + float(seen.sum())
        totals["counts"][step] = totals["counts"].get(step, 0) + len(seen)


def course_of(name: str, results: Iterable[Mapping[str, Any]]) -> Course | None:
    """From the results of one method's jobs on one point. None if no job has that name."""
    parts = [result["over_time"][name] for result in results if name in result.get("over_time", {})]
    if not parts:
        return None
    sums = np.sum([part["sums"] for part in parts], axis=0)
    counts = np.sum([part["counts"] for part in parts], axis=0)
    is_seen = counts > 0
    seconds = np.array(parts[0]["seconds"])
    return Course(seconds[is_seen], sums[is_seen] / counts[is_seen], parts[0]["is_feature"])


def _metrics(driver: Driver, own_sums: Mapping[str, np.ndarray]) -> _ByName:
    """NaN stands for one that an episode has not yet observed."""
    by_episode = driver.metrics(after_the_step=True)
    void = METRICS.keys() - game_of(driver.scenario).metrics
    seen = list(map(observed, by_episode))
    metrics = {}
    for name in by_episode[0].keys() - void:
        metrics[name] = np.array([episode.get(name, np.nan) for episode in seen])
    return metrics | dict(own_sums)


def _features(driver: Driver) -> _ByName:
    """Each has its group in its name. The first of each name also stands without it."""
    scenario = driver.scenario
    episodes = range(len(driver.episodes))
    built_in: _ByName = {}
    if scenario.device_queues:
        rows = np.array([observe_devices(driver.devices(e)) for e in episodes])
        built_in |= _in_their_units("users", USER_FEATURES, rows)
    if scenario.flight:
        rows = np.array([observe_sky(driver.sky(e)) for e in episodes])
        built_in |= _in_their_units("swarms", SWARM_FEATURES, rows)

    features = _extension_features(scenario, driver.signals.features)
    for name, means in built_in.items():
        features.setdefault(name, means)
    for name, means in list(features.items()):
        features.setdefault(_without_group(name), means)
    return features


def _in_their_units(group: str, features: Sequence[Any], rows: np.ndarray) -> _ByName:
    if rows.shape[1] == 0:
        return {}
    means = rows.mean(axis=1, dtype=np.float64)
    return {
        f"{group}.{feature.name}": feature.unit * means[:, column]
        for column, feature in enumerate(features)
    }


def _extension_features(scenario: Scenario, by_group: Mapping[str, _ByName]) -> _ByName:
    features = {}
    for group, named in by_group.items():
        for name, array in by_column(named).items():
            members = array[:, provider_rows(scenario)] if group == "providers" else array
            if members.size:
                features[f"{group}.{name}"] = members.mean(axis=1)
    return features


def _without_group(feature: str) -> str:
    return feature.partition(".")[2]
