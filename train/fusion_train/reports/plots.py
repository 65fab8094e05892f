"""The plots of an experiment. Each shows one metric, and is as wide as a journal's column."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fusion_envs.stages import STAGES
from fusion_train.audit import Participant
from fusion_train.experiments.experiment import Point
from fusion_train.experiments.results import Results
from fusion_train.experiments.scores import OVERALL
from fusion_train.reports.audit_plot import audit_figure
from fusion_train.reports.charts import Look, legend_below, looks, panels, plain, shorten_numbers
from fusion_train.reports.sweeps import sweeps_of
from fusion_train.reports.tables import groups_of
from fusion_train.statistics import Estimate

_BOUND = "Hindsight bound"
Titled = Iterator[tuple[str, Figure]]


def figures_of(results: Results) -> Titled:
    """Each figure with its title. A method looks the same in all of them."""
    spec, single = results.experiment.spec, [point for point in results.points if not point.sweep]
    metrics = results.plotted_metrics
    if spec.score:
        yield "Scores", _scores(results)
    elif len(single) > 2 and not results.mixes_roles:
        for metric in metrics:
            yield f"All scenarios: {metric}", _across(results, metric, {"": single}, "Scenario")
    else:
        for point in single:
            yield from _rankings(results, point)
    for sweep in sweeps_of(results):
        axis_name = ", with ".join(sweep.settings).replace("_", " ").capitalize()
        for metric in metrics:
            yield sweep.title(metric), _across(results, metric, sweep.parts, axis_name)
    for point in results.points:
        if spec.trade_off:
            yield f"Trade-off on {point.label}", _trade_off(results, point, *spec.trade_off)
        yield from _learning_curves(results, point)
        for method, look in looks(results.methods).items():
            jobs = results.jobs[point.label, method]
            if markets := [market for _, job in jobs for market in job.get("markets", [])]:
                participants = [[Participant(**facts) for facts in market] for market in markets]
                yield f"{method} on {point.label}", audit_figure(method, look, participants)


def _rankings(results: Results, point: Point) -> Titled:
    """A chart for each role and metric, whose methods stand in the order of their welfare."""

    def measured(methods: list[str], metric: str) -> dict[str, Estimate]:
        keys = ((point.label, method, metric) for method in methods)
        return {key[1]: results.comparable[key] for key in keys if key in results.comparable}

    for role, methods, metrics in groups_of(results, point.label):
        welfare = measured(methods, "welfare")
        ranked = sorted(welfare, key=lambda method: -welfare[method].mean) or methods
        for metric in metrics:
            rows = measured(ranked, metric)
            if metric == "welfare" and results.experiment.spec.bound == "hindsight":
                bounds = [*measured(ranked, "bound").values()]  # They depend on the plans.
                if bounds and np.allclose([bound.mean for bound in bounds], bounds[0].mean):
                    rows = {_BOUND: bounds[0]} | rows
            if rows:
                title = point.label + f", {role.lower()}" * bool(role) + f": {metric}"
                yield title, _ranking(results, metric, rows)


def _ranking(results: Results, metric: str, rows: dict[str, Estimate]) -> Figure:
    names, own = [plain(method, 28) for method in rows], looks(results.methods)
    lines = max(name.count("\n") + 1 for name in names)
    figure, (panel,) = panels(1, 1, 0.6 + (0.05 + 0.12 * lines) * len(rows))
    for row, (method, found) in enumerate(rows.items()):
        look = own.get(method, {"color": "black", "marker": "|"})
        panel.errorbar(found.mean, row, xerr=_errors([found]), **look | {"linestyle": ""})
    panel.set_yticks(range(len(rows)), names)
    panel.set(ylim=(len(rows) - 0.5, -0.5), xlabel=plain(results.measures.labels[metric], 30))
    shorten_numbers(panel.xaxis)
    return figure


def _across(results: Results, metric: str, parts: dict[str, list[Point]], axis_name: str) -> Figure:
    """Every method over several scenarios, with a panel for each titled part.

    The axis has the first swept setting, or else the scenarios' labels. Numbers keep their spacing.
    """

    def value_of(point: Point) -> Any:
        return next(iter(point.sweep.values()), point.group)

    values = {str(value_of(p)): value_of(p) for points in parts.values() for p in points}
    is_numeric = all(type(value) in (int, float) for value in values.values())
    places = values if is_numeric else {name: n for n, name in enumerate(values)}
    figure, axes = panels(len(parts), 2, 2.3 if len(parts) == 1 else 1.8)
    columns = min(len(parts), 2)
    for n, (panel, (title, points)) in enumerate(zip(axes, parts.items(), strict=True)):
        at = {places[str(value_of(point))]: point for point in points}
        for rank, (method, look) in enumerate(looks(results.methods).items()):
            keys = {x: (at[x].label, method, metric) for x in sorted(at)}
            if found := {
                x: results.comparable[k] for x, k in keys.items() if k in results.comparable
            }:
                x, y = np.array([*found], float), [value.mean for value in found.values()]
                if not points[0].sweep:  # Side by side, as nothing lies between two scenarios.
                    x += 0.5 * ((rank + 0.5) / len(results.methods) - 0.5)
                    look["linestyle"] = ""
                panel.plot(x, y, gid=method, **look)
                panel.errorbar(x, y, _errors([*found.values()]), fmt="none", ecolor=look["color"])
        if is_numeric:
            is_whole = all(isinstance(value, int) for value in values.values())
            panel.locator_params(axis="x", nbins=6 // columns + 1, integer=is_whole)
            shorten_numbers(panel.xaxis)
        else:
            room = 48 // columns // len(values)
            is_tight = any(len(word) > room for name in values for word in name.split())
            names = [plain(name, 20 if is_tight else max(room, 8)) for name in values]
            panel.set_xticks(range(len(values)), names, rotation=90 * is_tight)
        if n:
            panel.sharey(axes[0])
        panel.set(title=plain(title, 50 // columns), xlabel=plain(axis_name, 56 // columns))
        if n % columns:
            panel.tick_params(labelleft=False)
        else:
            panel.set_ylabel(plain(results.measures.labels[metric], 34 - 10 * (columns > 1)))
    shorten_numbers(axes[0].yaxis)
    legend_below(figure)
    return figure


def _trade_off(results: Results, point: Point, across: str, up: str) -> Figure:
    figure, (panel,) = panels(1, 1, 2.5)
    for method, look in looks(results.methods).items():
        x, y = (results.comparable.get((point.label, method, metric)) for metric in (across, up))
        if x and y:
            panel.plot(x.mean, y.mean, gid=method, **look | {"linestyle": "", "markersize": 5})
    labels = results.measures.labels
    panel.set(xlabel=plain(labels[across], 56), ylabel=plain(labels[up]))
    shorten_numbers(panel.xaxis)
    shorten_numbers(panel.yaxis)
    legend_below(figure)
    return figure


def _scores(results: Results) -> Figure:
    """A row for each scenario and one overall, with a mark for each method."""
    scores, methods = results.scores, results.methods
    rows = [*(point.label for point in results.experiment.points), OVERALL]
    figure, (panel,) = panels(1, 1, 0.5 + 0.45 * len(rows))
    for n, (method, look) in enumerate(looks(methods).items()):
        if found := {
            y: scores[row, method] for y, row in enumerate(rows) if (row, method) in scores
        }:
            places = np.array([*found]) + 0.7 * ((n + 0.5) / len(methods) - 0.5)
            means, errors = [value.mean for value in found.values()], _errors([*found.values()])
            panel.plot(means, places, gid=method, **look | {"linestyle": "", "markersize": 3})
            panel.errorbar(means, places, xerr=errors, fmt="none", ecolor=look["color"])
    panel.set_yticks(range(len(rows)), [plain(row, 18) for row in rows])
    panel.set(ylim=(len(rows) - 0.5, -0.5), xlabel="Score")
    legend_below(figure)
    return figure


def _learning_curves(results: Results, point: Point) -> Titled:
    """For each stage its learners, and as level lines the other methods of their role."""
    methods = results.experiment.spec.methods
    jobs = {m.label: [job for _, job in results.jobs[point.label, m.label]] for m in methods}
    learners = [m for m in methods if any("curve" in job for job in jobs[m.label])]
    for name in dict.fromkeys(method.train.stage for method in learners if method.train):
        (figure, (panel,)), stage = panels(1, 1, 2.4), STAGES[name]
        rivals = [m for m in learners if m.train and m.train.stage == name]
        last = max(job["curve"][-1]["step"] for rival in rivals for job in jobs[rival.label])
        any_own = dict.fromkeys([stage.role, "forecaster"])
        for method, look in zip(methods, looks(results.methods).values(), strict=True):
            own, look["gid"] = jobs[method.label], method.label
            if method in rivals:
                _curve(panel, [job["curve"] for job in own], stage.metric, look)
            elif method.team | any_own in [rival.team | any_own for rival in rivals]:
                for level in (job["level"][stage.metric] for job in own if "level" in job):
                    panel.plot([0, last], [level, level], linewidth=0.6, **look)
        panel.set_xlabel(f"Training ({stage.unit})")
        panel.set_ylabel(f"{results.measures.labels[stage.metric]}\non validation episodes")
        shorten_numbers(panel.xaxis)
        shorten_numbers(panel.yaxis)
        legend_below(figure)
        yield f"{point.label}: learning in the {name} stage", figure


def _curve(panel: Axes, curves: list[list[dict[str, float]]], metric: str, look: Look) -> None:
    steps = [point["step"] for point in curves[0]]
    values = np.array([[point[metric] for point in curve] for curve in curves])
    marks = max(1, len(steps) // 5)
    panel.plot(steps, values.mean(axis=0), linewidth=1.4, markevery=marks, zorder=3, **look)
    band = values.min(axis=0), values.max(axis=0)
    panel.fill_between(steps, *band, color=look["color"], alpha=0.2, linewidth=0)


def _errors(values: list[Estimate]) -> np.ndarray:
    bounds = [[v.mean if end is None else end for end in (v.low, v.high)] for v in values]
    return np.abs(np.transpose(bounds) - [value.mean for value in values])
