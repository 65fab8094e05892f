"""One score for each method: 0 is a floor such as uniform play, and 1 a bound or a reference."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from fusion_envs.model import METRICS, is_lower_better
from fusion_train.experiments.definition import Experiment
from fusion_train.experiments.points import Point
from fusion_train.experiments.spec import Score
from fusion_train.statistics import Estimate, Sample, mean_share

OVERALL = "Overall"
Samples = Mapping[tuple[str, str], Mapping[str, Sample]]
"""The samples by the labels of scenario and method, and then by the metric."""


class Scale(NamedTuple):
    """A scenario's 0 and 1, each of training seeds × episodes."""

    zero: np.ndarray
    one: np.ndarray
    top: str
    """The label of the method that stands at 1, or "bound"."""
    bound: float | None = None
    """The score that no method passes, where the scenario has a bound of its own."""


def scales_of(experiment: Experiment, samples: Samples) -> dict[str, Scale]:
    """The scale of each scenario on which both ends were measured whole, and 1 is better than 0."""
    score = experiment.spec.score
    if not score:
        return {}
    scales = {}
    for point in experiment.points:
        scale = _scale_of(experiment, samples, score, point)
        if scale is not None:
            scales[point.label] = scale
    return scales


def _scale_of(experiment: Experiment, samples: Samples, score: Score, point: Point) -> Scale | None:
    zero = _whole_sample(experiment, samples, point, score.zero, score.metric)
    candidates = _candidates_for_one(experiment, samples, score, point)
    if zero is None or not candidates:
        return None
    leads = {label: values.mean() - zero.mean() for label, values in candidates.items()}
    sign = -1 if _is_lower_better(score, leads) else 1
    top = max(leads, key=lambda label: sign * leads[label])
    if not sign * leads[top] > 0:
        return None
    bound = _scaled_bound(
        point.bound,
        zero=samples.get((point.label, score.zero), {}),
        one=samples.get((point.label, top), {}),
    )
    return Scale(zero=zero, one=candidates[top], top=top, bound=bound)


def _candidates_for_one(
    experiment: Experiment, samples: Samples, score: Score, point: Point
) -> dict[str, np.ndarray]:
    """The values of the methods `one` that run on the point, or else the values of the bound.

    If any of those methods lacks a job, the best is unknown, and there are no candidates.
    """
    if not score.one:
        bound = _whole_sample(experiment, samples, point, score.zero, "bound")
        return {} if bound is None else {"bound": bound}
    candidates = {}
    for label in score.one:
        if experiment.method(label).on(point.group):
            values = _whole_sample(experiment, samples, point, label, score.metric)
            if values is None:
                return {}
            candidates[label] = values
    return candidates


def _is_lower_better(score: Score, leads: Mapping[str, float]) -> bool:
    """`leads` says by how much each candidate for 1 is above the method at 0."""
    if score.better:
        return score.better == "lower"
    if score.metric not in METRICS:
        return sum(leads.values()) < 0
    return is_lower_better(score.metric)


def _scaled_bound(
    kind: str | None, zero: Mapping[str, Sample], one: Mapping[str, Sample]
) -> float | None:
    """A scenario's bound as a score, given the samples of the methods at 0 and at 1.

    `online` bounds ΣW(π) rather than the welfare, so it is scaled by the two methods' ΣW(π).
    """
    if not kind or "bound" not in zero:
        return None
    metric = "online_welfare" if kind == "online" else "welfare"
    low = zero[metric].values.mean()
    high = one[metric].values.mean()
    bound = zero["bound"].values.mean()
    return float((bound - low) / (high - low))


def scores_of(
    experiment: Experiment, samples: Samples, scales: Mapping[str, Scale]
) -> dict[tuple[str, str], Estimate]:
    """The scores by the labels of scenario and method.

    A method with a score on every scenario also has their mean, under the label `OVERALL`.
    """
    score = experiment.spec.score
    if not score:
        return {}
    scores = {}
    for method in experiment.spec.methods:
        triples = []
        for point in experiment.points:
            scale = scales.get(point.label)
            values = _whole_sample(experiment, samples, point, method.label, score.metric)
            if scale is not None and values is not None:
                triple = (values, scale.zero, scale.one)
                scores[point.label, method.label] = mean_share([triple])
                triples.append(triple)
        if len(triples) == len(experiment.points):
            scores[OVERALL, method.label] = mean_share(triples)
    return scores


def _whole_sample(
    experiment: Experiment, samples: Samples, point: Point, method: str, metric: str
) -> np.ndarray | None:
    """A sample's values, or None if it lacks an episode: all scores are of the same episodes."""
    sample = samples.get((point.label, method), {}).get(metric)
    if sample is None or len(sample.trials) != experiment.episodes_of(point):
        return None
    return sample.values
