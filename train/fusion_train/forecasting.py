"""Training forecasters on a trace, and scoring them on its test part."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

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
_CHUNK = 512


class Shape(NamedTuple):
    history: int = 48
    horizon: int = 10
    time_of_day: bool = False


class Forecasts(NamedTuple):
    """A forecaster's answers on the test windows."""

    history: History
    truth: np.ndarray
    clean: np.ndarray
    corrupt: np.ndarray
    parameters: int

    def scores(self, windows: np.ndarray | slice = slice(None)) -> dict[str, float]:
        truth, clean = self.truth[windows].astype(np.float64), self.clean[windows]
        error, size = np.abs(clean - truth), (clean + truth) / 2
        mse, corrupt = np.mean(error**2), np.mean((self.corrupt[windows] - truth) ** 2)
        return {
            "parameters": self.parameters,
            "size_mb": 4 * self.parameters / 1e6,
            "rmse": float(np.sqrt(mse)),
            "mae": float(error.mean()),
            "smape": float(np.divide(error, size, out=np.zeros_like(error), where=size > 0).mean()),
            "mse_clean": float(mse),
            "mse_corrupt": float(corrupt),
            "mse_increase": float(corrupt - mse),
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
    architecture = Architecture(**{"kind": model, **shape._asdict()})
    forecaster: Forecaster
    if model == "linear":
        forecaster = linear = Linear(shape.history).for_trace(trace, shape.horizon)
        architecture = architecture.replace(time_of_day=False)
        weights = {"linear": np.asarray(linear.coefficients)}
    else:
        with one_torch_thread():
            weights = train_network(trace, architecture, recipe, report)
        forecaster = (ProLnn if model == "pro-lnn" else NeuralForecaster)(architecture, weights)
    if out:
        write_trained(out, architecture, weights, recipe=recipe.model_dump(), trace=trace.digest)
    return forecaster


def forecast_test_part(forecaster: Forecaster, trace: Trace, shape: Shape) -> Forecasts:
    """Every forecaster gets the same windows with the same corruption."""
    forecaster = adapted(forecaster, trace, shape.horizon)
    history, truth = Windows(trace, "test", shape.history, shape.horizon).spread(TEST_WINDOWS)
    length = forecaster.history
    shown = history_before(trace, history.series, history.rows, max(length, shape.history))

    def answers(past: History) -> np.ndarray:
        past = past._replace(
            **{name: getattr(past, name)[:, -length:] for name in History._fields[:3]}
        )
        chunks = (History(*(a[i : i + _CHUNK] for a in past)) for i in range(0, len(truth), _CHUNK))
        return np.concatenate(
            [checked_forecast(forecaster, chunk, shape.horizon) for chunk in chunks]
        )

    with one_torch_thread():
        clean, corrupt = answers(shown), answers(corrupted(shown, np.random.default_rng(0)))
    return Forecasts(history, truth, clean, corrupt, getattr(forecaster, "parameters", 0))
