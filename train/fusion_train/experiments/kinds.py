"""What each kind of experiment measures."""

from typing import NamedTuple

from fusion_envs.model import METRICS
from fusion_train.audit import AUDIT_METRICS

FORECAST_METRICS = {
    "parameters": "Parameters (count)",
    "size_mb": "Size in FP32 (MB)",
    "rmse": "RMSE (scaled load)",
    "mae": "MAE (scaled load)",
    "smape": "sMAPE (share)",
    "mse_clean": "Clean MSE (scaled load²)",
    "mse_corrupt": "Corrupted MSE (scaled load²)",
    "mse_increase": "ΔMSE (scaled load²)",
}
TIMINGS = {
    "plan_ms": "Planning a round (ms)",
    "steer_ms": "Steering in a step (ms)",
    "schedule_ms": "Scheduling a slot (ms)",
    "allocate_ms": "Allocating in a step (ms)",
    "bound_ms": "Bounding an episode (ms)",
    "train_s": "Training (s)",
}
"""Timings differ from run to run, so they are kept apart from the results."""
_OTHERS = {
    "unconverged": "Searches cut short (count)",
    "polls": "Polls in a step (count)",
    "polls_unstated": "Polls left out (share of episodes)",
    "bound": "Upper bound (money)",
    "gap": "Gap to the bound (share)",
    "bound_proven": "Bound closed in time (share)",
}


class Measures(NamedTuple):
    trial: str
    """What a row of the results is about."""
    labels: dict[str, str]
    """The heading of each metric, by the metric's name."""


_BUILT_IN = {name: metric.label for name, metric in METRICS.items()}
MEASURES = {
    "rollouts": Measures(trial="episode", labels=_BUILT_IN | _OTHERS | TIMINGS),
    "audit": Measures(trial="market", labels=AUDIT_METRICS),
    "forecast": Measures(trial="series", labels=FORECAST_METRICS),
}
