"""Scores as tables of text."""

from collections.abc import Callable, Iterator
from itertools import product
from statistics import fmean

from fusion_train.experiments.results import Results
from fusion_train.experiments.scores import OVERALL
from fusion_train.reports.tables import TextTable
from fusion_train.statistics import Estimate
from fusion_train.terminal import number

SOLVED = 1.02
"""A bound below this score leaves nothing to win."""
_TIMES = {"scheduler": "schedule_ms", "planner": "plan_ms", "pilot": "steer_ms"}


def score_tables(results: Results) -> list[TextTable]:
    if not (score := results.experiment.spec.score):
        return []
    return [_scale_table(results), *_rankings(results)] if score.ranked else [_by_task(results)]


def costs_of(results: Results, method: str) -> dict[str, float]:
    """Its `polls` and `messages` in a step, and `ms` for a call, as means over its scenarios."""
    experiment, rows = results.experiment, []
    assert experiment.spec.score
    role = next(
        iter(experiment.method(experiment.spec.score.zero).model_fields_set & {*_TIMES}),
        "scheduler",
    )
    for point in experiment.points:
        if samples := results.samples[point.label, method]:
            means = {name: float(sample.values.mean()) for name, sample in samples.items()}
            each = 1000 * point.scenario.message_seconds * point.scenario.episode_steps
            rows.append((means["polls"], means["doi"] / (each or 1), means.get(_TIMES[role], 0)))
    return dict(zip(("polls", "messages", "ms"), map(fmean, zip(*rows, strict=True)), strict=False))


def _scale_table(results: Results) -> TextTable:
    score = results.experiment.spec.score
    assert score
    rows = []
    for label, (zero, one, top, bound) in results.scales.items():
        room = "–" if bound is None else f"{bound:.3f}" + " solved" * (bound < SOLVED)
        rows.append(
            [label, str(zero.shape[1]), number(zero.mean()), f"{number(one.mean())} {top}", room]
        )
    return TextTable(
        f"The {score.metric} that scores 0 and 1",
        ["Task", "Episodes", f"At 0: {score.zero}", "At 1", "No score passes"],
        rows,
    )


def _rankings(results: Results) -> Iterator[TextTable]:
    """Methods that poll know more than those that do not, so the two are ranked apart.

    A method that does not state its polls may know everything, so it stands with those that poll.
    """
    scores, tasks, show = results.scores, [*results.scales], "{:.3f}".format
    costs = {method: own for method in results.methods if (own := costs_of(results, method))}
    ranks = {m: scores[OVERALL, m].mean if (OVERALL, m) in scores else -1e9 for m in costs}
    groups: dict[str, list[list[str]]] = {"Scores with polls": [], "Scores without polls": []}
    polling, silent = groups.values()
    for method in sorted(costs, key=lambda own: -ranks[own]):
        overall, *each = (scores.get((task, method)) for task in (OVERALL, *tasks))
        row = [method, overall.text(show) if overall else "–"]
        row += [show(score.mean) if score else "–" for score in each]
        is_stated = results.states_polls(method)
        row.append(f"{costs[method]['messages']:,.0f}" if is_stated else "not stated")
        row.append(f"{costs[method]['ms']:,.2f}")
        if is_stated and costs[method]["polls"] == 0:
            silent.append(row)
        else:
            polling.append(row)
    header = ["Method", f"{OVERALL} [95%]", *tasks, "Messages a step", "ms a call"]
    for title, rows in groups.items():
        if rows:
            yield TextTable(title if polling and silent else "Scores", header, rows)


def _by_task(results: Results) -> TextTable:
    """A row for each scenario, and then the mean over them with its interval."""
    scores, spec, show = results.scores, results.experiment.spec, "{:.3f}".format
    assert spec.score
    methods = [method for method in results.methods if method != spec.score.zero]

    def cells(scenario: str, text: Callable[[Estimate], str]) -> list[str]:
        return [text(scores[key]) if key in scores else "–" for key in product([scenario], methods)]

    rows = [
        [
            label,
            number(zero.mean()),
            f"{number(one.mean())} {top}",
            *cells(label, lambda s: show(s.mean)),
        ]
        for label, (zero, one, top, _) in results.scales.items()
    ]
    rows.append([OVERALL, "", "", *cells(OVERALL, lambda score: show(score.mean))])
    rows.append(["95% interval", "", "", *cells(OVERALL, lambda score: score.interval(show))])
    header = ["Task", f"0: {spec.score.zero}", "1", *methods]
    return TextTable(f"Scores, from {spec.score.metric}", header, rows)
