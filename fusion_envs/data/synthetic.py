"""The built-in trace: seeded hourly series that resemble the load of homes, offices and plants."""

from functools import cache

import numpy as np
from numpy.random import RandomState  # Unlike Generator's, its streams are fixed for good.

from fusion_envs.data.trace import Trace

SERIES = 64
WEEKS = 12
SEED = 2025
_WORKPLACE_SHARE = 0.35
_HOURS = np.arange(WEEKS * 168)


@cache
def builtin_trace() -> Trace:
    """64 series of 12 weeks, with daily and weekly shapes, drift, bursts and noise."""
    random = RandomState(SEED)
    series = np.column_stack([_series(random) for _ in range(SERIES)])
    # Rounding hides last-digit differences between processors from the trace's digest.
    return Trace(series.round(4), [f"synthetic_{i}" for i in range(SERIES)])


def _series(random: RandomState) -> np.ndarray:
    """One series. Any change in the order of the draws would change the built-in trace."""
    shape = _home
    noise = random.uniform(0.03, 0.08)
    if random.rand() < _WORKPLACE_SHARE:
        shape = _workplace
        noise = random.uniform(0.005, 0.03)

    # Habits change: the daily shape fades from one draw to the next every few weeks.
    knots = np.linspace(0, _HOURS[-1], 4)
    shift = random.randint(-3, 4)
    daily = sum(
        np.interp(_HOURS, knots, weight) * shape(random)[(_HOURS + shift) % 24]
        for weight in np.eye(len(knots))
    )
    first_free_day = random.choice([5, 6])
    weekend_level = random.choice([1.0, 1.1, 0.9, 0.6], p=[0.4, 0.3, 0.22, 0.08])
    weekday = _HOURS // 24 % 7
    weekly = np.where(weekday >= first_free_day, weekend_level, 1.0)
    drift = _wander(random, hours=300) * random.uniform(0.03, 0.2)
    weather = _wander(random, hours=8) * random.uniform(0.02, 0.11)
    jitter = random.randn(len(_HOURS)) * noise * (0.6 + 0.8 * daily)
    return (0.2 + daily * weekly) * np.exp(drift) + weather + jitter + _bursts(random)


def _home(random: RandomState) -> np.ndarray:
    """A day with an evening peak, and smaller ones in the morning and at noon."""
    day = 0.25 * _bump(random.uniform(13, 18), 5.0)
    day += _bump(random.uniform(19, 22), random.uniform(1.3, 3.0))
    day += random.uniform(0, 0.5) * _bump(random.uniform(6, 9), random.uniform(0.6, 1.5))
    day += random.uniform(0, 0.6) * _bump(random.uniform(11, 14), random.uniform(0.8, 2.5))
    return day / day.max()


def _workplace(random: RandomState) -> np.ndarray:
    """A day with a plateau between opening and closing."""
    hour = np.arange(24)
    edge = random.uniform(0.5, 2.0)
    day = np.tanh((hour - random.uniform(5, 9)) / edge)
    day -= np.tanh((hour - random.uniform(16, 22)) / edge)
    day += random.uniform(0, 0.6) * _bump(random.uniform(3, 20), random.uniform(0.7, 3))
    return day / day.max()


def _bump(hour: float, width: float) -> np.ndarray:
    """A day with one bell-shaped peak at `hour`, which wraps around midnight."""
    distance = (np.arange(24) - hour + 12) % 24 - 12
    return np.exp(-0.5 * (distance / width) ** 2)


def _wander(random: RandomState, hours: int) -> np.ndarray:
    """Noise of variance 1 that forgets its past over about `hours`."""
    memory = np.exp(-np.arange(4 * hours) / hours)
    shocks = random.randn(len(_HOURS) + len(memory) - 1)
    return np.convolve(shocks, memory / np.linalg.norm(memory), "valid")


def _bursts(random: RandomState) -> np.ndarray:
    """Zero, but for a few short rises and dips."""
    bursts = np.zeros(len(_HOURS))
    for start in random.randint(len(_HOURS), size=random.randint(12)):
        bursts[start : start + random.randint(1, 5)] += random.uniform(-0.2, 0.5)
    return bursts
