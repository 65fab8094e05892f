"""Forecasts against the truth."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure

from fusion_envs import Trace
from fusion_train.forecasting import Forecasts
from fusion_train.reports.charts import legend_below, looks, panels, plain

SERIES_SHOWN, ROWS_SHOWN = 3, 120


def forecast_figure(trace: Trace, results: Mapping[str, Forecasts]) -> Figure:
    """The start of the test part, with each model's forecasts laid end to end."""
    first = next(iter(results.values()))
    series, rows, horizon = first.history.series, first.history.rows, first.truth.shape[1]
    shown = np.unique(series)[:SERIES_SHOWN]
    figure, axes = panels(len(shown), 1, 2.6, width=10)
    for panel, column in zip(axes, shown, strict=True):
        windows, start = [], rows[series == column][0]
        end = start
        for window in np.flatnonzero((series == column) & (rows < start + ROWS_SHOWN)):
            if rows[window] >= end:
                windows.append(window)
                end = rows[window] + horizon
        truth = trace.loads[start:end, column]
        panel.plot(range(start, end), truth, color="black", linewidth=2, gid="truth")
        for name, look in looks(list(results)).items():
            for window in windows:
                steps = rows[window] + np.arange(horizon)
                panel.plot(steps, results[name].clean[window], ms=2, lw=1, gid=name, **look)
        panel.set(title=plain(trace.names[column]), ylabel="Load (scaled)")
    axes[-1].set_xlabel("Time (row of the trace)")
    legend_below(figure)
    return figure
