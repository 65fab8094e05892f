"""An experiment's finished jobs as tidy rows, and as estimates with intervals."""

from collections import defaultdict
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from fusion_envs.engine import DEFAULT_METHODS
from fusion_envs.model import observed
from fusion_train.experiments.experiment import Experiment, Point
from fusion_train.experiments.kinds import MEASURES
from fusion_train.experiments.runner import Run
from fusion_train.experiments.scores import Scale, scales_of, scores_of
from fusion_train.statistics import Estimate, Sample, difference, estimate, ratio

Jobs = list[tuple[int | None, dict[str, Any]]]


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
        measures, own_metrics = MEASURES[experiment.spec.kind], experiment.spec.own_metrics
        self.measures = measures._replace(
            labels=measures.labels | {own: own for own in own_metrics}
        )
        self.methods = [method.label for method in experiment.spec.methods]
        self.jobs: dict[tuple[str, str], Jobs] = defaultdict(list)
        """For each scenario's and method's label, the training seed and result of each job."""
        for (point, method, job), result in run.finished:
            self.jobs[point.label, method.label].append((job.training_seed, result))
        for (_, method, job), training in run.trained:
            for point in experiment.points:
                jobs = self.jobs[point.label, method.label]
                own = [result for seed, result in jobs if seed == job.training_seed]
                for result in own[:1]:  # One observation, so one row.
                    result["rows"][0]["train_s"] = training["train_s"]

    def differs_only_in(self, method: str, *roles: str) -> bool:
        """Whether a method has the reference's in all other roles."""
        one, other = map(self.experiment.method, (method, self.experiment.reference))
        others = {role for role, name in one.team.items() if name != other.team[role]}
        others |= {own.train.role for own in (one, other) if own.train}
        return one is other or others <= {*roles}

    def shares_scheduler(self, method: str) -> bool:
        return self.differs_only_in(method, *DEFAULT_METHODS.keys() - {"scheduler"})

    def states_polls(self, method: str) -> bool:
        """Whether the method's scheduler always said how often it polled."""
        for point in self.experiment.points:
            unstated = self.samples[point.label, method].get("polls_unstated")
            if unstated is not None and unstated.values.any():
                return False
        return True

    @cached_property
    def mixes_roles(self) -> bool:
        """Whether `gain` would stand beside other schedulers, where a worse one can gain more."""
        others = not all(map(self.shares_scheduler, self.methods))
        return others and "gain" in self.experiment.metrics

    @cached_property
    def points(self) -> list[Point]:
        """Those for which any job has finished."""
        points = self.experiment.points
        return [p for p in points if any(self.jobs[p.label, method] for method in self.methods)]

    @cached_property
    def plotted_metrics(self) -> list[str]:
        """Those that have a mean. Where `gain` leaves methods out, `welfare` shows them."""
        names = dict.fromkeys([*self.experiment.metrics, *["welfare"] * self.mixes_roles])
        return [name for name in names if any(key[2] == name for key in self.comparable)]

    @cached_property
    def comparable(self) -> dict[tuple[str, str, str], Estimate]:
        """The means that may share a plot. A worse scheduler leaves the UAVs more to gain."""
        return {
            key: found.value
            for key, found in self.findings.items()
            if key[2] != "gain" or self.shares_scheduler(key[1])
        }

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
        for (scenario, method), by_metric in self.samples.items():
            for metric, sample in by_metric.items():
                reference = self.samples[scenario, self.experiment.reference].get(metric)
                compared: tuple[Any, Any] = None, None
                if method != self.experiment.reference and reference is not None:
                    compared = _compared(sample, reference)
                shape = sample.values.shape[::-1]
                found[scenario, method, metric] = Finding(
                    estimate(sample.values), *compared, *shape
                )
        return found

    @cached_property
    def samples(self) -> dict[tuple[str, str], dict[str, Sample]]:
        """By the labels of scenario and method, and then by the metric."""
        keys = product((point.label for point in self.experiment.points), self.methods)
        return {key: self._samples(self.jobs[key]) for key in keys}

    @cached_property
    def scales(self) -> dict[str, Scale]:
        return scales_of(self.experiment, self.samples)

    @cached_property
    def scores(self) -> dict[tuple[str, str], Estimate]:
        return scores_of(self.experiment, self.samples, self.scales)

    def _samples(self, jobs: Jobs) -> dict[str, Sample]:
        rows = {(seed or 0, r["trial"]): observed(r) for seed, job in jobs for r in job["rows"]}
        seeds, trials = (sorted({key[n] for key in rows}) for n in range(2))
        samples = {}
        for metric in self.measures.labels if rows else ():
            cells = [[rows.get((s, t), {}).get(metric) for t in trials] for s in seeds]
            values = np.array(cells, np.float64)
            if (is_whole := ~np.isnan(values).any(axis=0)).any():
                samples[metric] = Sample(np.array(trials)[is_whole], values[:, is_whole])
        return samples


def _compared(sample: Sample, reference: Sample) -> tuple[Estimate | None, Estimate | None]:
    shared, own, other = np.intersect1d(sample.trials, reference.trials, return_indices=True)
    if len(shared) == 0:
        return None, None
    pair = sample.values[:, own], reference.values[:, other]
    return difference(*pair), ratio(*pair)
