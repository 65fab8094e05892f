"""The words for metrics, settings and values, on axes and in tables."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

from fusion_envs.model import SETTING_LABELS, SITE_SETTINGS
from fusion_train.experiments.kinds import MEASURES
from fusion_train.experiments.points import Point, extensions_text
from fusion_train.experiments.spec import ExperimentSpec

STEP = "step"
"""The key in `labels` for the axis of training."""
DELAY = "delay"
"""The key in `labels` for the axis of the tasks' delays."""
TIME = "time"
"""The key in `labels` for the axis of an episode's time."""
_PREFIXES = {"T": 10**12, "G": 10**9, "M": 10**6, "k": 10**3}


def metric_labels(spec: ExperimentSpec, points: Sequence[Point]) -> dict[str, str]:
    """The words for each metric that the experiment may measure."""
    defaults = MEASURES[spec.kind].labels | _own_labels(spec.validation_metrics)
    for point in points:
        defaults |= {name: in_words(name) for name in point.extension_metrics}
    return {metric: spec.labels.get(metric, label) for metric, label in defaults.items()}


def _own_labels(paths: tuple[str, ...]) -> dict[str, str]:
    """A user's function goes by its name, unless another one has the same."""
    functions = {path: path.partition(":")[2] for path in paths}
    namesakes = Counter(functions.values())
    labels = {}
    for path, function in functions.items():
        name = in_words(function) if namesakes[function] == 1 else path
        labels[path] = f"{name} (sum over an episode)"
    return labels


def in_words(name: str) -> str:
    """`Final charge` for `final_charge`."""
    words = name.replace("_", " ").strip()
    return words[:1].upper() + words[1:]


def setting_label(spec: ExperimentSpec, setting: str) -> str:
    return spec.labels.get(
        setting, SETTING_LABELS.get(setting) or in_words(setting.replace(".", ": "))
    )


def is_range(setting: str, value: Any) -> bool:
    """Whether a swept value is [low, high], unlike a list with a number for each of two sites."""
    if setting in SITE_SETTINGS or not isinstance(value, list) or len(value) != 2:
        return False
    return all(map(is_number, value))


def is_number(value: Any) -> bool:
    return type(value) in (int, float)


def value_text(setting: str, value: Any) -> str:
    """A swept value as tables and plots show it. A list of names, as of `decisions`, is a sum."""
    if setting == "extensions":
        return extensions_text(value)
    if is_number(value):
        return _number_text(value)
    if is_range(setting, value):
        return "–".join(map(_number_text, value))
    if isinstance(value, list) and all(isinstance(item, str) for item in value):
        return " + ".join(value) or "none"
    return str(value)


def _number_text(number: float) -> str:
    """20M for 20,000,000, as on an axis. No digit is lost."""
    if abs(number) >= 10_000 and number % 1000 == 0:
        prefix = next(prefix for prefix, size in _PREFIXES.items() if abs(number) >= size)
        return f"{number / _PREFIXES[prefix]:.15g}{prefix}"
    return str(number).removesuffix(".0")
