"""A workload in which users follow recorded positions."""

import warnings
from typing import Any

import numpy as np

from fusion_envs.core.errors import InputError
from fusion_envs.data.trace import SPLITS
from fusion_envs.model.own_model import Moment, Tasks
from fusion_envs.model.scenario import Scenario

_COLUMNS = "user, time, and either x and y, or latitude and longitude"


class Walks:
    """Users follow a table of positions, in straight lines between its rows. Tasks stay as drawn.

    The table's time is cut into training, validation and test as a trace is, and an episode starts
    at a random moment of its own part. If the table has more users than the scenario, each episode
    takes some of those who are on record then. Outside its record, a user stands still.

    Args:
        table: A DataFrame with the columns `user`, `time`, and either `x` and `y` in the sites'
            metres, or `latitude` and `longitude`. Times are dates, or numbers of seconds.
        scenario: Where they are to walk. For degrees, its `sites` must come from degrees too.
    """

    def __init__(self, table: Any, scenario: Scenario) -> None:
        if not isinstance(scenario, Scenario):
            raise InputError(f"Walks needs a Scenario, as load_scenario gives, not {scenario!r}.")
        users, seconds, x, y = _fixes_in(table, scenario)
        self._span = seconds.max()
        # With each user's times after the last user's, one interpolation serves them all.
        self._offsets = np.arange(users.max() + 1) * (self._span + 1)
        keys = self._offsets[users] + seconds
        order = keys.argsort(kind="stable")
        self._keys = keys[order]
        self._x = x[order]
        self._y = y[order]
        ends = np.bincount(users).cumsum()
        self._firsts = seconds[order][np.append(0, ends[:-1])]
        self._lasts = seconds[order][ends - 1]
        self._check_count(scenario)
        for split in SPLITS:
            _, length = self._part(split)
            if length < _episode_seconds(scenario):
                warnings.warn(
                    f"The table's {split} part lasts {length:g} s, which is less than an episode. "
                    "Users will walk it back and forth.",
                    stacklevel=2,
                )

    def tasks(self, drawn: Tasks, moment: Moment, seed: int) -> Tasks:
        scenario = moment.scenario
        self._check_count(scenario)
        # A planner's sample comes from the training part, so that it never shows the future.
        first, length = self._part("train" if moment.is_sample else moment.split)
        random = np.random.default_rng([moment.episode_seed, moment.is_sample])
        duration = _episode_seconds(scenario)
        start = first + random.uniform(0, max(0, length - duration))
        users = self._on_record(scenario.users, start, start + min(duration, length), random)

        passed = moment.step * duration / scenario.episode_steps
        there_and_back = length - abs(passed % (2 * length) - length)
        times = np.clip(start + there_and_back, self._firsts[users], self._lasts[users])
        keys = self._offsets[users] + times
        x = np.interp(keys, self._keys, self._x)
        y = np.interp(keys, self._keys, self._y)
        return drawn._replace(x=x, y=y)

    def _part(self, split: str) -> tuple[float, float]:
        """Its first moment and its length (s)."""
        begins, ends = (self._span * percent / 100 for percent in SPLITS[split])
        return begins, ends - begins

    def _on_record(
        self, count: int, start: float, end: float, random: np.random.Generator
    ) -> np.ndarray:
        """So many users, in the table's order. Those whose record covers more of the time win."""
        covered = np.minimum(self._lasts, end) - np.maximum(self._firsts, start)
        ranking = np.lexsort([random.random(len(covered)), -covered])
        return np.sort(ranking[:count])

    def _check_count(self, scenario: Scenario) -> None:
        recorded = len(self._offsets)
        if recorded < scenario.users:
            raise InputError(
                f"The table has {recorded} users, and the scenario {scenario.users}. Set users to "
                f"{recorded} or fewer."
            )


def _episode_seconds(scenario: Scenario) -> float:
    return scenario.rounds * scenario.slots * scenario.slot_seconds


def _fixes_in(table: Any, scenario: Scenario) -> tuple[np.ndarray, ...]:
    """For each whole row: the user's number, the seconds since the first row, x and y."""
    import pandas as pd

    if not isinstance(table, pd.DataFrame):
        raise InputError(f"Walks needs a pandas DataFrame with the columns {_COLUMNS}.")
    table = table.rename(columns=lambda name: str(name).strip().lower())
    has_degrees = {"latitude", "longitude"} <= set(table)
    # Beside degrees, x and y may be of another map than the sites'.
    uses_degrees = has_degrees and (scenario.projection is not None or "x" not in table)
    place = ["latitude", "longitude"] if uses_degrees else ["x", "y"]
    for name in ("user", "time", *place):
        if list(table).count(name) != 1:
            raise InputError(
                f"Walks needs one column {name!r}. It reads {_COLUMNS}, and the table has "
                f"{', '.join(table)}. DataFrame.rename gives a column another name."
            )
    whole = table[["user", "time", *place]].dropna()
    if len(whole) < len(table):
        left_out = len(table) - len(whole)
        warnings.warn(f"Walks leaves out {left_out} rows with empty cells.", stacklevel=3)

    seconds = _seconds(whole["time"])
    if len(set(seconds)) < 2:
        raise InputError("Walks needs positions at two times or more.")
    x, y = (_numbers(whole[name]) for name in place)
    if uses_degrees:
        x, y = scenario.project(latitude=x, longitude=y)
    users, _ = pd.factorize(whole["user"], sort=True)
    return users, seconds - seconds.min(), x, y


def _seconds(times: Any) -> np.ndarray:
    import pandas as pd

    if pd.api.types.is_numeric_dtype(times):
        return _numbers(times)
    if not pd.api.types.is_timedelta64_dtype(times):
        dates = pd.to_datetime(times, format="ISO8601", utc=True, errors="coerce")
        if dates.isna().any():
            raise InputError(
                f"The time {times[dates.isna()].iloc[0]!r} is not of the form 2024-05-31 08:00. "
                "Convert the column with pandas.to_datetime, and tell it the format."
            )
        times = dates - dates.min()
    return times.dt.total_seconds().to_numpy()


def _numbers(cells: Any) -> np.ndarray:
    import pandas as pd

    numbers = pd.to_numeric(cells, errors="coerce").to_numpy(np.float64)
    if not np.isfinite(numbers).all():
        faulty = cells[~np.isfinite(numbers)].iloc[0]
        raise InputError(f"The column {cells.name} has {faulty!r}, which is no finite number.")
    return numbers
