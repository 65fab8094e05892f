"""Training forecasters on a trace, and scoring them on its test part."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fusion_baselines.forecasters.neural import NeuralForecaster
from fusion_baselines.forecasters.simple import Linear
from fusion_baselines.forecasters.training import Recipe, train_network
from fusion_baselines.forecasters.windows import Windows, corrupted
from fusion_envs import Forecaster, History, Trace, load_forecaster
from fusion_envs.core import one_torch_thread
from fusion_envs.forecasts import (
    TRAINED,
    Architecture,
    ProLnn,
    adapted,
    checked_forecast,
    history_before,
    write_trained,
)

TEST_WINDOWS = 40_000
_WINDOWS_PER_CALL = 512
_BYTES_PER_PARAMETER = 4


class Shape(NamedTuple):
    """How many rows a model reads and forecasts, and whether it also gets the clock."""

    history: int = 48
    horizon: int = 10
    time_of_day: bool = False


class Forecasts(NamedTuple):
    """A forecaster's answers on the test windows."""

    history: History
    truth: np.ndarray
    clean: np.ndarray
    """The forecasts from the history as it is."""
    corrupt: np.ndarray
    """The forecasts from a corrupted copy of the history."""
    parameters: int

    def scores(self, windows: np.ndarray | slice = slice(None)) -> dict[str, float]:
        """The model's size, and its errors on these windows."""
        truth = self.truth[windows].astype(np.float64)
        clean = self.clean[windows]
        error = np.abs(clean - truth)
        size = (clean + truth) / 2
        relative_error = np.divide(error, size, out=np.zeros_like(error), where=size > 0)
        mse_clean = np.mean(error**2)
        mse_corrupt = np.mean((self.corrupt[windows] - truth) ** 2)
        return {
            "parameters": self.parameters,
            "size_mb": _BYTES_PER_PARAMETER * self.parameters / 1e6,
            "rmse": float(np.sqrt(mse_clean)),
            "mae": float(error.mean()),
            "smape": float(relative_error.mean()),
            "mse_clean": float(mse_clean),
            "mse_corrupt": float(mse_corrupt),
            "mse_increase": float(mse_corrupt - mse_clean),
        }


def fit(
    model: str,
    trace: Trace,
    shape: Shape,
    recipe: Recipe,
    out: Path | None = None,
    report: Callable[[int, float, float], None] = lambda *_: None,
) -> Forecaster:
    """Train one of `TRAINED`, and store it in `out`. Any other forecaster is loaded as it is."""
    if model not in TRAINED:
        return load_forecaster(model)
    fields: dict[str, Any] = {"kind": model, **shape._asdict()}
    architecture = Architecture(**fields)
    forecaster: Forecaster
    if model == "linear":
        linear = Linear(shape.history).for_trace(trace, shape.horizon)
        architecture = architecture.replace(time_of_day=False)
        weights = {"linear": np.asarray(linear.coefficients)}
        forecaster = linear
    else:
        with one_torch_thread():
            weights = train_network(trace, architecture, recipe, report)
        network_class = ProLnn if model == "pro-lnn" else NeuralForecaster
        forecaster = network_class(architecture, weights)
    if out:
        write_trained(out, architecture, weights, recipe=recipe.model_dump(), trace=trace.digest)
    return forecaster


def forecast_test_part(forecaster: Forecaster, trace: Trace, shape: Shape) -> Forecasts:
    """Forecast the test windows. Every forecaster gets the same ones, with the same corruption."""
    forecaster = adapted(forecaster, trace, shape.horizon)
    history, truth = Windows(trace, "test", shape.history, shape.horizon).spread(TEST_WINDOWS)
    length = max(forecaster.history, shape.history)
    past = history_before(trace, history.series, history.rows, length)
    with one_torch_thread():
        clean = _forecast_in_chunks(forecaster, past, shape.horizon)
        corrupted_past = corrupted(past, np.random.default_rng(0))
        corrupt = _forecast_in_chunks(forecaster, corrupted_past, shape.horizon)
    return Forecasts(
        history=history,
        truth=truth,
        clean=clean,
        corrupt=corrupt,
        parameters=getattr(forecaster, "parameters", 0),
    )


def _forecast_in_chunks(forecaster: Forecaster, past: History, horizon: int) -> np.ndarray:
    """Forecast some windows at a time. The forecaster sees only as many rows as it asks for."""
    last_rows = slice(-forecaster.history, None)
    forecasts = []
    for first in range(0, len(past.loads), _WINDOWS_PER_CALL):
        windows = slice(first, first + _WINDOWS_PER_CALL)
        chunk = History(
            loads=past.loads[windows, last_rows],
            hours=past.hours[windows, last_rows],
            gaps=past.gaps[windows, last_rows],
            series=past.series[windows],
            rows=past.rows[windows],
        )
        forecasts.append(checked_forecast(forecaster, chunk, horizon))
    return np.concatenate(forecasts)
