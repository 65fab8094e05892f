"""Forecasts against the truth."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure

from fusion_envs import Trace
from fusion_train.forecasting import Forecasts
from fusion_train.reports.charts import legend_below, looks, panels, plain

SERIES_SHOWN = 3
ROWS_SHOWN = 120


def forecast_figure(trace: Trace, results: Mapping[str, Forecasts]) -> Figure:
    """The start of the test part, with each model's forecasts laid end to end."""
    first = next(iter(results.values()))  # All models forecast the same windows.
    rows = first.history.rows
    horizon = first.truth.shape[1]
    shown = np.unique(first.history.series)[:SERIES_SHOWN]
    figure, axes = panels(len(shown), columns=1, height=2.6, width=10)
    for panel, series in zip(axes, shown, strict=True):
        windows = _windows_end_to_end(first, series)
        start = rows[windows[0]]
        end = rows[windows[-1]] + horizon
        truth = trace.loads[start:end, series]
        panel.plot(range(start, end), truth, color="black", linewidth=2, gid="truth")
        for name, look in looks(list(results)).items():
            for window in windows:
                steps = rows[window] + np.arange(horizon)
                forecast = results[name].clean[window]
                panel.plot(steps, forecast, markersize=2, linewidth=1, gid=name, **look)
        panel.set(title=plain(trace.names[series]), ylabel="Load (scaled)")
    axes[-1].set_xlabel("Time (row of the trace)")
    legend_below(figure)
    return figure


def _windows_end_to_end(forecasts: Forecasts, series: int) -> list[int]:
    """The indices of windows that start in a series' first rows, and do not overlap."""
    rows = forecasts.history.rows
    horizon = forecasts.truth.shape[1]
    in_series = forecasts.history.series == series
    start = rows[in_series][0]
    end = start
    windows = []
    for window in np.flatnonzero(in_series & (rows < start + ROWS_SHOWN)):
        if rows[window] >= end:
            windows.append(int(window))
            end = rows[window] + horizon
    return windows
