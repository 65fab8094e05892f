"""One score for each method: 0 is a floor such as uniform play, and 1 a bound or a reference."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from fusion_envs.engine import is_import_path
from fusion_train.experiments.experiment import Experiment
from fusion_train.statistics import Estimate, Sample, mean_share

OVERALL = "Overall"
Samples = Mapping[tuple[str, str], Mapping[str, Sample]]


class Scale(NamedTuple):
    """A scenario's 0 and 1, each of training seeds × episodes."""

    zero: np.ndarray
    one: np.ndarray
    top: str
    """What stands at 1."""
    bound: float | None = None
    """The score that no method passes, where the scenario has a bound of its own."""


def scales_of(experiment: Experiment, samples: Samples) -> dict[str, Scale]:
    """For each scenario on which both ends were measured whole, and differ."""
    if not (score := experiment.spec.score):
        return {}
    measured, scales = _whole(experiment, samples, score.metric), {}
    bounds = _whole(experiment, samples, "bound")
    for point in experiment.points:
        labels = [label for label in score.one if experiment.method(label).on(point.group)]
        tops = {label: measured.get((point.label, label)) for label in labels}
        tops = tops if score.one else {"bound": bounds.get((point.label, score.zero))}
        found = {label: top for label, top in tops.items() if top is not None}
        zero = measured.get((point.label, score.zero))
        if zero is not None and 0 < len(found) == len(tops):
            means = {label: top.mean() - zero.mean() for label, top in found.items()}
            is_lower = is_import_path(score.metric) and sum(means.values()) < 0
            sign = -1 if (score.better == "lower" if score.better else is_lower) else 1
            top = max(means, key=lambda label: sign * means[label])
            if sign * means[top] > 0:
                ends = (samples.get((point.label, label), {}) for label in (score.zero, top))
                bound = _scaled_bound(point.bound, *ends)
                scales[point.label] = Scale(zero, found[top], top, bound)
    return scales


def _scaled_bound(
    kind: str | None, zero: Mapping[str, Sample], one: Mapping[str, Sample]
) -> float | None:
    """`online` bounds ΣW(π), so it is set on the scale that the same two methods make of that."""
    if not kind or "bound" not in zero:
        return None
    metric = "online_welfare" if kind == "online" else "welfare"
    low, high, bound = (own.values.mean() for own in (zero[metric], one[metric], zero["bound"]))
    return float((bound - low) / (high - low))


def scores_of(
    experiment: Experiment, samples: Samples, scales: Mapping[str, Scale]
) -> dict[tuple[str, str], Estimate]:
    """By scenario and method. `OVERALL` is the mean over the scenarios, for a method with all."""
    if not (score := experiment.spec.score):
        return {}
    measured = _whole(experiment, samples, score.metric)
    found: dict[tuple[str, str], Estimate] = {}
    for method in (own.label for own in experiment.spec.methods):
        triples = {
            scenario: (measured[scenario, method], scale.zero, scale.one)
            for scenario, scale in scales.items()
            if (scenario, method) in measured
        }
        found |= {(scenario, method): mean_share([own]) for scenario, own in triples.items()}
        if len(triples) == len(experiment.points):
            found[OVERALL, method] = mean_share([*triples.values()])
    return found


def _whole(
    experiment: Experiment, samples: Samples, metric: str
) -> dict[tuple[str, str], np.ndarray]:
    """The samples of which no job is missing: a score is of the same episodes for all."""
    episodes = {point.label: experiment.episodes_of(point) for point in experiment.points}
    return {
        key: own[metric].values
        for key, own in samples.items()
        if metric in own and len(own[metric].trials) == episodes[key[0]]
    }
