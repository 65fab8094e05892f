"""An experiment's finished jobs as tidy rows, and as estimates with intervals."""

from collections import defaultdict
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fusion_envs.model import observed
from fusion_train.experiments.experiment import Experiment
from fusion_train.experiments.kinds import KINDS
from fusion_train.experiments.runner import Run
from fusion_train.statistics import Estimate, difference, estimate, ratio


class Finding(NamedTuple):
    """One metric of one method. The comparisons are with the reference on the same trials."""

    value: Estimate
    difference: Estimate | None
    ratio: Estimate | None
    trials: int
    seeds: int


class Results:
    def __init__(self, experiment: Experiment, run: Run) -> None:
        self.experiment, self.run = experiment, run
        self.measures = KINDS[experiment.spec.kind]
        self.methods = [method.label for method in experiment.spec.methods]
        self.jobs: dict[tuple[str, str], list[tuple[int | None, dict[str, Any]]]] = defaultdict(
            list
        )
        """For each scenario's and method's label, the training seed and result of each job."""
        for (point, method, job), result in run.finished:
            self.jobs[point.label, method.label].append((job.training_seed, result))
        for (_, method, job), training in run.trained:
            for point in experiment.points:
                own = [
                    r
                    for seed, r in self.jobs[point.label, method.label]
                    if seed == job.training_seed
                ]
                for result in own[:1]:  # One observation, so one row.
                    result["rows"][0]["train_s"] = training["train_s"]

    def shares(self, method: str, role: str) -> bool:
        """Whether a method has the reference's scheduler, or its planner and forecaster."""
        parts = ["scheduler"] if role == "scheduler" else ["planner", "forecaster"]
        one, other = map(self.experiment.method, (method, self.experiment.reference))
        learned = [own.train.role for own in (one, other) if own.train]
        is_same = all(getattr(one, part) == getattr(other, part) for part in parts)
        return one is other or (is_same and role not in learned)

    @cached_property
    def mixes_roles(self) -> bool:
        """Whether `gain` would stand beside other schedulers, where a worse one can gain more."""
        others = not all(self.shares(method, "scheduler") for method in self.methods)
        return others and "gain" in self.experiment.metrics

    @cached_property
    def rows(self) -> list[dict[str, Any]]:
        return [
            {"scenario": point.group, **point.sweep, "method": method, "training_seed": seed, **row}
            for point in self.experiment.points
            for method in self.methods
            for seed, result in self.jobs[point.label, method]
            for row in result["rows"]
        ]

    @cached_property
    def findings(self) -> dict[tuple[str, str, str], Finding]:
        """By the labels of scenario and method, and the metric."""
        found = {}
        for point in self.experiment.points:
            samples = {method: self.samples(point.label, method) for method in self.methods}
            for method, by_metric in samples.items():
                for metric, sample in by_metric.items():
                    reference = samples[self.experiment.reference].get(metric)
                    compared: tuple[Any, Any] = None, None
                    if method != self.experiment.reference and reference is not None:
                        compared = _compared(sample, reference)
                    value = estimate(sample.to_numpy())
                    found[point.label, method, metric] = Finding(
                        value, *compared, *sample.shape[::-1]
                    )
        return found

    def samples(self, scenario: str, method: str) -> dict[str, Any]:
        """For each metric, a frame of training seeds × the trials that have it."""
        rows = [
            {"seed": seed or 0, **observed(row)}
            for seed, job in self.jobs[scenario, method]
            for row in job["rows"]
        ]
        if not rows:
            return {}
        wide = pd.DataFrame(rows).pivot(index="seed", columns="trial")
        samples = {m: wide[m].dropna(axis=1) for m in self.measures.labels if m in wide}
        return {metric: sample for metric, sample in samples.items() if sample.size}


def _compared(sample: Any, reference: Any) -> tuple[Estimate | None, Estimate | None]:
    shared = sample.columns.intersection(reference.columns)
    if len(shared) == 0:
        return None, None
    pair = [frame[shared].to_numpy(np.float64) for frame in (sample, reference)]
    return difference(*pair), ratio(*pair)
