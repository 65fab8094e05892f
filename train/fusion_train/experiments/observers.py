"""What a job keeps of its test episodes for the figures of delays and of trajectories."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from fusion_envs import Scenario, StepOutcome
from fusion_envs.engine import Played

_BINS_A_DECADE = 200
DELAY_EDGES = 10 ** (np.arange(-6 * _BINS_A_DECADE, 9 * _BINS_A_DECADE + 1) / _BINS_A_DECADE)
"""The upper ends of the bins (s), about 1% apart. All jobs share them, so their counts add up."""
_MOST_PATH_POINTS = 2000
_MOMENTS_OF_USERS = 10
_MOST_USERS_A_MOMENT = 60


class FigureData:
    """The watchers that a job's `figures` need. Only the very first test episode gets a map."""

    def __init__(self, figures: Sequence[str], scenario: Scenario, has_first_episode: bool) -> None:
        self._delays = _DelayCounts() if "delays" in figures else None
        self._map = None
        if "trajectories" in figures and has_first_episode:
            self._map = _FirstEpisodeMap(scenario)
        self._first_episode: Played | None = None

    def watch(self, step: StepOutcome) -> None:
        for watcher in (self._delays, self._map):
            if watcher:
                watcher.watch(step)

    def end_episode(self, played: Played) -> None:
        self._first_episode = self._first_episode or played

    def result(self) -> dict[str, Any]:
        """Plain JSON, to add to the job's result."""
        result = {}
        if self._delays:
            result["delays"] = self._delays.result()
        if self._map and self._first_episode:
            result["map"] = self._map.result(self._first_episode)
        return result


class _DelayCounts:
    """Counts the tasks that ended by their delay, and those that were dropped."""

    def __init__(self) -> None:
        self._ended = np.zeros(len(DELAY_EDGES), np.int64)
        self._dropped = 0

    def watch(self, step: StepOutcome) -> None:
        if step.devices is None:
            local = step.tasks["local_seconds"][step.has_task & ~step.served]
            delays = np.concatenate([local, step.latency[~np.isnan(step.latency)]])
        else:
            tasks = np.concatenate(step.devices.ended)
            delays = tasks["age"][~tasks["dropped"]]
            self._dropped += len(tasks) - len(delays)
        bins = np.searchsorted(DELAY_EDGES[:-1], delays)
        np.add.at(self._ended, bins, 1)

    def result(self) -> dict[str, Any]:
        bins = np.flatnonzero(self._ended)
        counts = self._ended[bins]
        return {"bins": bins.tolist(), "counts": counts.tolist(), "dropped": self._dropped}


def shares_ended(results: Iterable[Mapping[str, Any]]) -> np.ndarray | None:
    """The share of all these jobs' tasks that ended within each of `DELAY_EDGES`.

    A dropped task counts, and never ends. Without any task there are no shares.
    """
    ended = np.zeros(len(DELAY_EDGES))
    dropped = 0
    for result in results:
        ended[result["bins"]] += result["counts"]
        dropped += result["dropped"]
    tasks = ended.sum() + dropped
    return ended.cumsum() / tasks if tasks else None


class _FirstEpisodeMap:
    """Keeps where the UAVs and some of the users were in the first episode that it sees."""

    def __init__(self, scenario: Scenario) -> None:
        self._steps = scenario.episode_steps
        self._step = 0
        self._swarms: list[np.ndarray] = []
        self._users: list[list[float]] = []

    def watch(self, step: StepOutcome) -> None:
        if self._step == self._steps:
            return
        is_kept = self._step % math.ceil(self._steps / _MOST_PATH_POINTS) == 0
        if step.swarms is not None and (is_kept or self._step == self._steps - 1):
            self._swarms.append(_places(step.swarms[0]))
        if self._step % math.ceil(self._steps / _MOMENTS_OF_USERS) == 0:
            users = _places(step.tasks[0][step.has_task[0]])
            stride = max(1, math.ceil(len(users) / _MOST_USERS_A_MOMENT))
            self._users += users[::stride].tolist()
        self._step += 1

    def result(self, played: Played) -> dict[str, Any]:
        """Each of the `paths` begins at its base. Without flight it is a vehicle's route."""
        market = played.rounds[0].market
        sites = _places(market.sites).tolist()
        paths = [[base] for base in _places(market.fleet).tolist()]
        for swarms in self._swarms:
            for path, place in zip(paths, swarms.tolist(), strict=True):
                path.append(place)
        for planned in played.rounds:
            for pair, site, _ in planned.deployment.plan.contracts:
                paths[pair].append(sites[site])
        return {"sites": sites, "paths": paths, "users": self._users}


def _places(records: np.ndarray) -> np.ndarray:
    """(records, 2) their x and y."""
    return np.column_stack([records["x"], records["y"]])
