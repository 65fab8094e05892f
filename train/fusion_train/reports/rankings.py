"""Scores as tables of text."""

import math
from collections.abc import Iterator
from statistics import fmean

from fusion_envs.model import game_of
from fusion_train.experiments.results import Results
from fusion_train.experiments.scores import OVERALL, Scale
from fusion_train.experiments.spec import Score
from fusion_train.reports.tables import MISSING, TextTable
from fusion_train.statistics import Estimate
from fusion_train.terminal import number

SOLVED = 1.02
"""A bound below this score leaves nothing to win."""
_TIMING_OF_ROLE = {
    "scheduler": "schedule_ms",
    "allocator": "allocate_ms",
    "planner": "plan_ms",
    "pilot": "steer_ms",
}
_UNSCORED = -1e9
"""A method without an overall score is ranked as if it had this one."""


def score_tables(results: Results) -> list[TextTable]:
    score = results.experiment.spec.score
    if not score:
        return []
    if score.ranked:
        tables = [_scale_table(results, score), *_rankings(results)]
    else:
        tables = [_scenario_table(results, score)]
    if score.metric == "cost":
        tables.append(_cost_ratio_table(results))
    return tables


def cost_ratios(results: Results, method: str) -> dict[str, float]:
    """A method's cost as a ratio to the reference's, by the scenario's label.

    A method with a ratio on every scenario also has their mean, under the label `OVERALL`.
    """
    points = results.experiment.points
    ratios = {}
    for point in points:
        if ratio := _cost_ratio(results, point.label, method):
            ratios[point.label] = ratio.mean
    if len(ratios) == len(points):
        ratios[OVERALL] = fmean(ratios.values())
    return ratios


def _cost_ratio(results: Results, scenario: str, method: str) -> Estimate | None:
    finding = results.findings.get((scenario, method, "cost"))
    if finding is None:
        return None
    if method == results.experiment.reference:
        return Estimate(mean=1.0, low=None, high=None)
    return finding.ratio


def _cost_ratio_table(results: Results) -> TextTable:
    """Uniform play costs so much that good scores crowd near 1. These ratios tell them apart."""
    labels = [point.label for point in results.experiment.points]
    overall = {method: cost_ratios(results, method).get(OVERALL) for method in results.methods}
    rows = []
    for method in sorted(overall, key=lambda method: overall[method] or math.inf):
        mean = overall[method]
        row = [method, MISSING if mean is None else _score_text(mean)]
        for label in labels:
            ratio = _cost_ratio(results, label, method)
            row.append(ratio.text(_score_text) if ratio else MISSING)
        rows.append(row)
    title = f"Cost as a ratio to {results.experiment.reference}; lower is better"
    return TextTable(title, ["Method", OVERALL, *labels], rows)


def costs_of(results: Results, method: str) -> dict[str, float]:
    """A method's `polls` and `messages` in a step, and `ms` for a call, as means over scenarios.

    A method without results has no costs.
    """
    timings = [_TIMING_OF_ROLE[role] for role in _scored_roles(results)]
    polls, messages, times = [], [], []
    for point in results.experiment.points:
        samples = results.samples[point.label, method]
        if not samples:
            continue
        means = {name: float(sample.values.mean()) for name, sample in samples.items()}
        # `doi` is the delay of all messages in ms. One message in each step would cause this delay.
        doi_of_one = 1000 * point.scenario.message_seconds * point.scenario.episode_steps
        polls.append(means["polls"])
        messages.append(means["doi"] / (doi_of_one or 1))
        times.append(sum(means.get(timing, 0) for timing in timings))
    if not polls:
        return {}
    return {"polls": fmean(polls), "messages": fmean(messages), "ms": fmean(times)}


def _scored_roles(results: Results) -> list[str]:
    """The role that the method at 0 names, or its allocator and pilot; or else the scheduler."""
    score = results.experiment.spec.score
    assert score
    named = results.experiment.method(score.zero).model_fields_set
    if {"allocator", "pilot"} <= named:
        return ["allocator", "pilot"]
    return [next((role for role in _TIMING_OF_ROLE if role in named), "scheduler")]


def _scale_table(results: Results, score: Score) -> TextTable:
    header = ["Task", "Episodes", f"At 0: {score.zero}", "At 1"]
    has_bounds = any(scale.bound is not None for scale in results.scales.values())
    if has_bounds:
        header.append("The bound's score")
    rows = []
    for label, scale in results.scales.items():
        episodes = scale.zero.shape[1]
        row = [label, str(episodes), *_end_cells(scale)]
        if has_bounds:
            row.append(_bound_cell(scale.bound))
        rows.append(row)
    return TextTable(f"The {score.metric} that scores 0 and 1", header, rows)


def _rankings(results: Results) -> Iterator[TextTable]:
    """Methods that poll know more than those that do not, so the two are ranked apart.

    A method that does not state its polls may know everything, so it stands with those that poll.
    """

    def overall(method: str) -> float:
        score = results.scores.get((OVERALL, method))
        return score.mean if score else _UNSCORED

    polling = []
    silent = []
    for method in sorted(results.methods, key=lambda method: -overall(method)):
        costs = costs_of(results, method)
        if not costs:
            continue
        row = _ranking_row(results, method, costs)
        if results.states_polls(method) and costs["polls"] == 0:
            silent.append(row)
        else:
            polling.append(row)

    header = ["Method", f"{OVERALL} [95%]", *results.scales]
    if _counts_messages(results):
        header.append("Messages a step")
    header.append("ms a call")
    if polling and silent:
        yield TextTable("Scores with polls", header, polling)
        yield TextTable("Scores without polls", header, silent)
    elif polling or silent:
        yield TextTable("Scores", header, polling + silent)


def _ranking_row(results: Results, method: str, costs: dict[str, float]) -> list[str]:
    overall = results.scores.get((OVERALL, method))
    row = [
        method,
        overall.text(_score_text) if overall else MISSING,
        *(_mean_cell(results.scores.get((label, method))) for label in results.scales),
    ]
    if _counts_messages(results):
        row.append(f"{costs['messages']:,.0f}" if results.states_polls(method) else "not stated")
    row.append(f"{costs['ms']:,.2f}")
    return row


def _counts_messages(results: Results) -> bool:
    """With device queues there are no messages."""
    return any(game_of(point.scenario).has_seats for point in results.experiment.points)


def _scenario_table(results: Results, score: Score) -> TextTable:
    """A row for each scenario, and then the mean over the scenarios with its interval."""
    methods = [method for method in results.methods if method != score.zero]
    rows = []
    for label, scale in results.scales.items():
        scores = [results.scores.get((label, method)) for method in methods]
        rows.append([label, *_end_cells(scale), *map(_mean_cell, scores)])
    overall = [results.scores.get((OVERALL, method)) for method in methods]
    rows.append([OVERALL, "", "", *map(_mean_cell, overall)])
    rows.append(["95% interval", "", "", *map(_interval_cell, overall)])
    header = ["Task", f"0: {score.zero}", "1", *methods]
    return TextTable(f"Scores, from {score.metric}", header, rows)


def _end_cells(scale: Scale) -> list[str]:
    """The value at 0, and the value at 1 with the label of what stands there."""
    return [number(scale.zero.mean()), f"{number(scale.one.mean())} {scale.top}"]


def _bound_cell(bound: float | None) -> str:
    if bound is None:
        return MISSING
    return f"{_score_text(bound)} solved" if bound < SOLVED else _score_text(bound)


def _mean_cell(score: Estimate | None) -> str:
    return _score_text(score.mean) if score else MISSING


def _interval_cell(score: Estimate | None) -> str:
    return score.interval(_score_text) if score else MISSING


def _score_text(score: float) -> str:
    return f"{score:.3f}"
