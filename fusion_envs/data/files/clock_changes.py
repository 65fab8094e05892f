"""Signs of daylight saving time, in files that keep local time and name no zone."""

import numpy as np
import pandas as pd

from fusion_envs.data.options import DAY, HOUR

_SUNDAY = 6
_LAST_HOUR = 3
_MONTHS = (3, 4, 9, 10, 11)
_NEIGHBOUR_SECONDS = 2 * HOUR
"""A row is compared with those so long before and after it, which a change has not touched."""
_DIP = 0.4
"""A series dips if it is below this share of its lower neighbour."""
_JUMP = 1.5
"""A series jumps if it is above this multiple of its neighbours' mean."""
_FEWEST_SERIES = 3
_DISTORTED_SHARE = 0.6
"""A row is distorted if more than this share of the series dip, or more than this share jump."""


def clocks_may_change(seconds: float | np.ndarray) -> np.ndarray:
    """Whether each time is in the small hours of a Sunday, in a month when clocks are changed."""
    moment = pd.to_datetime(np.atleast_1d(seconds), unit="s")
    is_sunday_night = (moment.day_of_week == _SUNDAY) & (moment.hour <= _LAST_HOUR)
    return is_sunday_night & np.isin(moment.month, _MONTHS)


def notes_on_distorted_hours(moments: np.ndarray, grid: np.ndarray) -> list[str]:
    """Some meters keep 24 hours on every day, and book nothing or double at a clock change."""
    first_of_day: dict[float, str] = {}
    for row in np.flatnonzero(clocks_may_change(moments)):
        if _is_distorted(moments, grid, int(row)):
            first_of_day.setdefault(moments[row] // DAY, date_and_time(moments[row]))
    if not first_of_day:
        return []
    return [
        f"Most series dip or jump at {', '.join(first_of_day.values())}, as at a clock change. "
        "The values are kept; scaling clips them."
    ]


def date_and_time(seconds: float) -> str:
    return f"{pd.Timestamp(seconds, unit='s'):%Y-%m-%d %H:%M}"


def _is_distorted(moments: np.ndarray, grid: np.ndarray, row: int) -> bool:
    before, after = moments[row] - _NEIGHBOUR_SECONDS, moments[row] + _NEIGHBOUR_SECONDS
    neighbour_rows = np.searchsorted(moments, [before, after]).clip(max=len(grid) - 1)
    neighbours = np.sort(grid[neighbour_rows], axis=0)
    lower, higher = neighbours  # NaN sorts last.
    is_known = (lower > 0) & ~np.isnan(higher + grid[row])
    if is_known.sum() < _FEWEST_SERIES:
        return False
    dips = grid[row] < _DIP * lower
    jumps = grid[row] > _JUMP * neighbours.mean(axis=0)
    return max(dips[is_known].mean(), jumps[is_known].mean()) > _DISTORTED_SHARE
