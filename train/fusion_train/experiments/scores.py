"""One score for each method: 0 is a floor such as uniform play, and 1 a bound or a reference."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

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


def scales_of(experiment: Experiment, samples: Samples) -> dict[str, Scale]:
    """For each scenario on which both ends were measured whole, and differ."""
    if not (score := experiment.spec.score):
        return {}
    measured, scales = _whole(experiment, samples, score.metric), {}
    bounds = _whole(experiment, samples, "bound")
    for point in experiment.points:
        labels = [label for label in score.one if point.group not in experiment.method(label).skip]
        tops = {label: measured.get((point.label, label)) for label in labels}
        tops = tops if score.one else {"bound": bounds.get((point.label, score.zero))}
        found = {label: top for label, top in tops.items() if top is not None}
        zero = measured.get((point.label, score.zero))
        if zero is not None and 0 < len(found) == len(tops):
            top = max(found, key=lambda label: found[label].mean())
            if found[top].mean() > zero.mean():
                scales[point.label] = Scale(zero, found[top], top)
    return scales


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
    return {
        key: own[metric].values
        for key, own in samples.items()
        if metric in own and len(own[metric].trials) == experiment.spec.episodes
    }
