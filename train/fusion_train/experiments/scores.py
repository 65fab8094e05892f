"""One score for each method: 0 is a floor such as uniform play, and 1 a bound or a reference."""

from typing import Any, NamedTuple

import numpy as np

from fusion_train.experiments.results import Results
from fusion_train.statistics import Estimate, mean_share

OVERALL = "Overall"


class Scale(NamedTuple):
    """A scenario's 0 and 1, as frames of training seeds × episodes."""

    zero: Any
    one: Any
    top: str
    """What stands at 1."""


def scales_of(results: Results) -> dict[str, Scale]:
    """For each scenario on which both ends were measured whole, and differ."""
    score, scales = results.experiment.spec.score, {}
    for point in results.experiment.points if score else ():
        assert score
        zero = _whole(results, point.label, score.zero, score.metric)
        tops = {
            label: _whole(results, point.label, label, score.metric)
            for label in score.one
            if point.group not in results.experiment.method(label).skip
        }
        if not score.one:
            tops = {"bound": _whole(results, point.label, score.zero, "bound")}
        if zero is not None and tops and all(top is not None for top in tops.values()):
            top = max(tops, key=lambda label: tops[label].mean())
            if tops[top].mean() > zero.mean():
                scales[point.label] = Scale(zero, tops[top], top)
    return scales


def scores_of(results: Results) -> dict[tuple[str, str], Estimate]:
    """By scenario and method. `OVERALL` is the mean over the scenarios, for a method with all."""
    scales, score = scales_of(results), results.experiment.spec.score
    found: dict[tuple[str, str], Estimate] = {}
    for method in results.methods if score else ():
        assert score
        triples = {
            scenario: (sample, scale.zero, scale.one)
            for scenario, scale in scales.items()
            if (sample := _whole(results, scenario, method, score.metric)) is not None
        }
        found |= {(scenario, method): mean_share([own]) for scenario, own in triples.items()}
        if len(triples) == len(results.experiment.points):
            found[OVERALL, method] = mean_share([*triples.values()])
    return found


def _whole(results: Results, scenario: str, method: str, metric: str) -> Any:
    """The sample, or None if a job is missing: a score is of the same episodes for all."""
    sample = results.samples(scenario, method).get(metric)
    if sample is None or sample.shape[1] < results.experiment.spec.episodes:
        return None
    return sample.to_numpy(np.float64)
