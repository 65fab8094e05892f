"""The examples on which forecasters are trained and scored, and their corruption."""

import math

import numpy as np

from fusion_envs import History, InputError, Trace
from fusion_envs.data import SPLITS
from fusion_envs.forecasts import history_before

MISSING_SHARE = 0.3
NOISE_SD = 0.05
BURST_CHANCE = 0.2
BURST_HEIGHT = 0.5
LONGEST_BURST = 3


class Windows:
    """Every (history, next loads) pair whose next loads are all known and lie within one split.

    A history may reach back into an earlier split, which is its past. Nothing reaches forward.
    """

    def __init__(self, trace: Trace, split: str, history: int, horizon: int) -> None:
        self.trace = trace
        self.history = history
        self.horizon = horizon
        part = trace.rows(split)
        rows = np.arange(max(part.start, history), part.stop - horizon + 1)
        if len(rows) == 0:
            enough = max(math.ceil((history + horizon + 1) / 0.7), 10 * (horizon + 1))
            raise InputError(
                f"The trace is too short: it has {len(trace.values)} rows, and {enough} would do "
                f"for a history of {history} and a horizon of {horizon}. Its {split} part is "
                f"{SPLITS[split][1] - SPLITS[split][0]}% of the rows."
            )
        found = []
        for series in np.sort(trace.usable):
            is_missing = np.isnan(trace.loads[: part.stop, series])
            missing_before = np.concatenate([[0], np.cumsum(is_missing)])
            is_known = missing_before[rows + horizon] == missing_before[rows]
            has_past = rows > trace.starts[series]
            found.append(series * len(trace.values) + rows[is_known & has_past])
        # A window is stored as one number, made of its series and the row of its first target.
        self._cells = np.concatenate(found)
        if len(self._cells) == 0:
            raise InputError(f"The trace's {split} part has no {horizon} known values in a row.")

    def __len__(self) -> int:
        return len(self._cells)

    def take(self, index: np.ndarray) -> tuple[History, np.ndarray]:
        """The histories and next loads of the windows with these numbers."""
        series, rows = np.divmod(self._cells[index], len(self.trace.values))
        targets = self.trace.loads[rows[:, None] + np.arange(self.horizon), series[:, None]]
        return history_before(self.trace, series, rows, self.history), targets

    def spread(self, most: int) -> tuple[History, np.ndarray]:
        """All the windows, or a fixed random choice of them if there are more than `most`."""
        if len(self) <= most:
            return self.take(np.arange(len(self)))
        return self.take(np.sort(np.random.default_rng(0).choice(len(self), most, replace=False)))


def corrupted(history: History, random: np.random.Generator) -> History:
    """The paper's corruption: 30% missing, noise with σ = 0.05, and bursts of 1 to 3 steps.

    Each step starts a burst with a chance of 0.2. The paper gives no height; here it is up to 0.5.
    """
    shape = history.loads.shape
    length = shape[1]
    heights = random.uniform(0, BURST_HEIGHT, shape)
    starts_burst = random.random(shape) < BURST_CHANCE
    durations = random.integers(1, LONGEST_BURST + 1, shape)
    loads = history.loads + random.normal(0, NOISE_SD, shape)
    for age in range(min(LONGEST_BURST, length)):
        bursts = np.where(starts_burst & (durations > age), heights, 0.0)
        loads[:, age:] += bursts[:, : length - age]
    loads[random.random(shape) < MISSING_SHARE] = np.nan
    return history._replace(loads=loads.astype(np.float32))
