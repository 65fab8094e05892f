"""The forecasters that a sceptic tries first, and one that cheats."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from fusion_baselines.forecasters.windows import Windows
from fusion_envs import History, InputError, Trace
from fusion_envs.forecasts import Architecture, filled, read_trained

RIDGE = 1.0
MOST_WINDOWS = 200_000


class Persistence:
    """The last known load, again and again."""

    history = 48
    cacheable = True

    def forecast(self, history: History, horizon: int) -> np.ndarray:
        return np.repeat(filled(history)[:, -1:], horizon, axis=1)


@dataclass(frozen=True)
class Seasonal:
    """The load of one period earlier. By default the period is a day of the trace."""

    period: int | None = None
    cacheable = True

    @property
    def history(self) -> int:
        return 2 * self._period

    @property
    def _period(self) -> int:
        """Until it has seen a trace, it takes the rows to be hours."""
        return self.period or 24

    def for_trace(self, trace: Trace, horizon: int) -> "Seasonal":
        rows_per_day = int(np.clip(round(24 / trace.step_hours), 1, 2500))
        return self if self.period else Seasonal(rows_per_day)

    def forecast(self, history: History, horizon: int) -> np.ndarray:
        period = self._period
        return filled(history)[:, np.arange(horizon) % period - period]


@dataclass(frozen=True, eq=False)
class Linear:
    """Ridge regression on the history. Without coefficients, it fits the trace's training part."""

    history: int = 48
    coefficients: np.ndarray | None = None
    """(history + 1, horizon); the last row is the intercept."""
    cacheable = True

    @property
    def horizon(self) -> int | None:
        return None if self.coefficients is None else self.coefficients.shape[1]

    @property
    def parameters(self) -> int:
        return 0 if self.coefficients is None else self.coefficients.size

    def for_trace(self, trace: Trace, horizon: int) -> "Linear":
        if self.coefficients is not None:
            return self
        history, targets = Windows(trace, "train", self.history, horizon).spread(MOST_WINDOWS)
        inputs = _with_intercept(history)
        penalty = RIDGE * np.diag([1.0] * self.history + [0.0])  # The intercept is not penalised.
        solution = np.linalg.solve(inputs.T @ inputs + penalty, inputs.T @ targets)
        return replace(self, coefficients=solution.astype(np.float32))

    def forecast(self, history: History, horizon: int) -> np.ndarray:
        if self.coefficients is None:
            raise InputError("The linear forecaster is not fitted: call for_trace() first.")
        Architecture(kind="linear", horizon=self.coefficients.shape[1]).check_horizon(horizon)
        return _with_intercept(history) @ self.coefficients[:, :horizon]


def load_linear(folder: Path) -> Linear:
    def shapes(architecture: Architecture) -> dict[str, tuple[int, ...]]:
        return {"linear": (architecture.history + 1, architecture.horizon)}

    architecture, weights = read_trained(folder, shapes)
    return Linear(architecture.history, weights["linear"])


def _with_intercept(history: History) -> np.ndarray:
    return np.column_stack([filled(history), np.ones(len(history.loads))])


@dataclass(frozen=True, eq=False)
class Oracle:
    """Reads the future of the trace: the most that any forecast could know."""

    trace: Trace | None = None
    history: int = 1
    foresees = True

    def for_trace(self, trace: Trace, horizon: int) -> "Oracle":
        return Oracle(trace)

    def forecast(self, history: History, horizon: int) -> np.ndarray:
        if self.trace is None:
            raise InputError("The oracle has no trace: call for_trace() first.")
        rows = np.minimum(history.rows[:, None] + np.arange(horizon), len(self.trace.values) - 1)
        return self.trace.held_loads[rows, history.series[:, None]]
