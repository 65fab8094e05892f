"""The plots of an experiment. A method has one colour in all of them."""

from collections.abc import Iterator
from itertools import groupby, product
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter

from fusion_envs.stages import STAGES
from fusion_train.audit import Participant
from fusion_train.experiments.experiment import Point
from fusion_train.experiments.results import Results
from fusion_train.experiments.scores import OVERALL
from fusion_train.reports.audit_plot import audit_figure
from fusion_train.reports.charts import colours, legend_below, panels, plain
from fusion_train.statistics import Estimate

_BOUND = "Hindsight bound"
_MARKERS = "osD^vP*X"


def figures_of(results: Results) -> Iterator[tuple[str, Figure]]:
    """Each figure with its title."""
    points = [
        p
        for p in results.experiment.points
        if any(results.jobs[p.label, m] for m in results.methods)
    ]
    single = [point for point in points if not point.sweep]
    if results.experiment.spec.score:
        yield "Scores", _scores(results)
    elif len(single) > 2:
        yield "All scenarios", _across(results, {"": single}, [p.group for p in single], "Scenario")
    else:
        yield from ((point.label, _side_by_side(results, point)) for point in single)
    swept = [point for point in points if point.sweep]
    for (group, *_), members in groupby(swept, lambda point: (point.group, *point.sweep)):
        yield group, _sweep(results, [*members])
    for point in points:
        if metrics := results.experiment.spec.trade_off:
            yield f"Trade-off on {point.label}", _trade_off(results, point, *metrics)
        if figure := _learning_curves(results, point):
            yield f"Learning on {point.label}", figure
        for method, colour in colours(results.methods).items():
            markets = [
                m for _, job in results.jobs[point.label, method] for m in job.get("markets", [])
            ]
            if markets:
                participants = [[Participant(**facts) for facts in market] for market in markets]
                yield f"{method} on {point.label}", audit_figure(method, colour, participants)


def _shown(results: Results) -> dict[tuple[str, str, str], Estimate]:
    """Gains compare only under one scheduler: a worse one leaves the UAVs more to gain."""
    return {
        key: found.value
        for key, found in results.findings.items()
        if key[2] != "gain" or results.shares_scheduler(key[1])
    }


def _side_by_side(results: Results, point: Point) -> Figure:
    """A row for each method, and a panel for each metric."""
    metrics, palette = results.experiment.metrics, colours(results.methods)
    methods = [method for method in results.methods if results.jobs[point.label, method]]
    findings = {key[1:]: value for key, value in _shown(results).items() if key[0] == point.label}
    if bound := results.experiment.spec.bound == "hindsight" and _shared_bound(findings, methods):
        # A ladder, with the bound at its top.
        metrics, findings[_BOUND, "welfare"] = [m for m in metrics if m != "gap"] or metrics, bound
        ranked = [m for m in (*methods, _BOUND) if (m, "welfare") in findings]
        methods = sorted(ranked, key=lambda m: -findings[m, "welfare"].mean)
    lines = max(plain(method).count("\n") + 1 for method in methods)
    columns = 2 if len(metrics) in (2, 4) else 3
    figure, axes = panels(
        len(metrics), columns, 10.5 / columns, 0.6 + (0.1 + 0.17 * lines) * len(methods)
    )
    for place, (panel, metric) in enumerate(zip(axes, metrics, strict=True)):
        for row, method in enumerate(methods):
            if found := findings.get((method, metric)):
                colour = palette.get(method, "black")
                panel.errorbar(found.mean, row, xerr=_errors([found]), fmt="o", color=colour)
        names = [plain(method) if place % columns == 0 else "" for method in methods]
        panel.set_yticks(range(len(methods)), names)
        panel.set(ylim=(len(methods) - 0.5, -0.5), xlabel=results.measures.labels[metric])
        panel.locator_params(axis="x", nbins=4)
        if panel.get_xlim()[1] >= 1e6:
            panel.xaxis.set_major_formatter(EngFormatter(sep=""))
    return figure


def _shared_bound(findings: dict[Any, Estimate], methods: list[str]) -> Estimate | None:
    """The bound, if it is the same for all: it depends on the plans."""
    bounds = [findings[method, "bound"] for method in methods if (method, "bound") in findings]
    return bounds[0] if bounds and np.allclose([b.mean for b in bounds], bounds[0].mean) else None


def _sweep(results: Results, points: list[Point]) -> Figure:
    """The first setting is on the axis. Each value of those that are crossed with it has panels."""
    first, *others = points[0].sweep
    values = {str(point.sweep[first]): point.sweep[first] for point in points}
    pairs = {name: {(str(p.sweep[first]), str(p.sweep[name])) for p in points} for name in others}
    crossed = [name for name in others if len(pairs[name]) > len(values)]
    parts: dict[str, list[Point]] = {}
    for point in points:
        parts.setdefault(", ".join(f"{n} = {point.sweep[n]}" for n in crossed), []).append(point)
    is_numeric = all(type(value) in (int, float) for value in values.values())
    along = [name for name in others if name not in crossed and len(points) > 1]
    name = first + f", with {', '.join(along)}" * bool(along)
    return _across(results, parts, [*values.values()] if is_numeric else [*values], name)


def _across(
    results: Results, parts: dict[str, list[Point]], ticks: list[Any], axis_name: str
) -> Figure:
    """Every method over several scenarios, with a panel for each metric and titled part.

    Ticks that are numbers lie on a numeric axis.
    """
    metrics, shown = results.experiment.metrics, _shown(results)
    columns = 2 if len(parts) == 1 else min(len(parts), 4)
    figure, axes = panels(len(metrics) * len(parts), columns, 10.8 / columns, 3.4)
    is_numeric = not isinstance(ticks[0], str)
    places = {str(tick): tick if is_numeric else n for n, tick in enumerate(ticks)}
    for n, (metric, (title, points)) in enumerate(product(metrics, parts.items())):
        at = {places[str(next(iter(p.sweep.values()), p.group))]: p for p in points}
        for rank, (method, colour) in enumerate(colours(results.methods).items()):
            keys = {x: (at[x].label, method, metric) for x in sorted(at)}
            if found := {x: shown[key] for x, key in keys.items() if key in shown}:
                # Shifting sloped lines would change their order.
                shift = 0 if points[0].sweep else 0.4 * ((rank + 0.5) / len(results.methods) - 0.5)
                line = np.array([*found]) + shift, [value.mean for value in found.values()]
                style = _MARKERS[rank % len(_MARKERS)] + "-" * bool(points[0].sweep)
                axes[n].plot(*line, style, ms=4, color=colour, gid=method)
                errors = _errors([*found.values()])
                axes[n].errorbar(*line, errors, fmt="none", ecolor=colour, linewidth=1)
        if not is_numeric:
            names = [plain(tick, max(8, 100 // columns // len(ticks))) for tick in ticks]
            axes[n].set_xticks(range(len(ticks)), names, rotation=90 * (len(ticks) > 10))
        elif all(isinstance(tick, int) for tick in ticks):
            axes[n].locator_params(axis="x", integer=True)
        if n % len(parts):
            axes[n].sharey(axes[n - n % len(parts)])
        axes[n].set(title=plain(title), xlabel=plain(axis_name, 120 // columns))
        axes[n].set_ylabel(results.measures.labels[metric])
    legend_below(figure)
    return figure


def _trade_off(results: Results, point: Point, across: str, up: str) -> Figure:
    """One metric against another, with each method's name beside its mark."""
    (figure, (panel,)), shown = panels(1, 1, 8.0, 4.2), _shown(results)
    for method, colour in colours(results.methods).items():
        x, y = (shown.get((point.label, method, metric)) for metric in (across, up))
        if x and y:
            panel.plot(x.mean, y.mean, "o", color=colour)
            style: dict[str, Any] = {"textcoords": "offset points", "size": 8, "color": colour}
            is_learner = results.experiment.method(method).train is not None
            panel.annotate(plain(method), (x.mean, y.mean), (5, -11 if is_learner else 5), **style)
    panel.set(xlabel=results.measures.labels[across], ylabel=results.measures.labels[up])
    panel.margins(0.12)
    return figure


def _scores(results: Results) -> Figure:
    """A row for each scenario and one overall, with a mark for each method."""
    scores, methods = results.scores, results.methods
    rows = [*(point.label for point in results.experiment.points), OVERALL]
    figure, (panel,) = panels(1, 1, 10.5, 0.6 + 0.55 * len(rows))
    for n, (method, colour) in enumerate(colours(methods).items()):
        if found := {
            y: scores[row, method] for y, row in enumerate(rows) if (row, method) in scores
        }:
            places = np.array([*found]) + 0.7 * ((n + 0.5) / len(methods) - 0.5)
            means, marker = [value.mean for value in found.values()], _MARKERS[n % len(_MARKERS)]
            panel.plot(means, places, marker, ms=4, color=colour, gid=method)
            errors = _errors([*found.values()])
            panel.errorbar(means, places, xerr=errors, fmt="none", ecolor=colour, linewidth=1)
    panel.set_yticks(range(len(rows)), [*map(plain, rows)])
    panel.set(ylim=(len(rows) - 0.5, -0.5), xlabel="Score")
    if scores:
        legend_below(figure)
    return figure


def _learning_curves(results: Results, point: Point) -> Figure | None:
    spec = results.experiment.spec
    learners = [
        method
        for method in spec.methods
        if any("curve" in job for _, job in results.jobs[point.label, method.label])
    ]
    stages = list(dict.fromkeys(method.train.stage for method in learners if method.train))
    if not stages:
        return None
    figure, axes = panels(len(stages), 2, 5.4 if len(stages) > 1 else 8.0, 3.8)
    for panel, stage in zip(axes, stages, strict=True):
        metric, unit = STAGES[stage].metric, STAGES[stage].unit
        rivals = [m for m in learners if m.train and m.train.stage == stage]
        any_own = dict.fromkeys([STAGES[stage].role, "forecaster"])
        for method, colour in zip(spec.methods, colours(results.methods).values(), strict=True):
            jobs = [job for _, job in results.jobs[point.label, method.label]]
            if method in rivals:
                _curve(panel, [job["curve"] for job in jobs], metric, colour, method.label)
            elif method.team | any_own in [rival.team | any_own for rival in rivals]:
                for level in (job["level"] for job in jobs if "level" in job):
                    panel.axhline(level[metric], color=colour, linestyle="--", gid=method.label)
        panel.set(
            title=f"{stage.capitalize()} stage, on validation episodes", xlabel=f"Training ({unit})"
        )
        panel.set_ylabel(results.measures.labels[metric])
        panel.xaxis.set_major_formatter(EngFormatter(sep=""))
    legend_below(figure)
    return figure


def _curve(
    panel: Axes, curves: list[list[dict[str, float]]], metric: str, colour: str, label: str
) -> None:
    steps = [point["step"] for point in curves[0]]
    values = np.array([[point[metric] for point in curve] for curve in curves])
    panel.plot(steps, values.mean(axis=0), color=colour, gid=label)
    panel.fill_between(
        steps, values.min(axis=0), values.max(axis=0), color=colour, alpha=0.2, linewidth=0
    )


def _errors(values: list[Estimate]) -> np.ndarray:
    bounds = [[v.mean if end is None else end for end in (v.low, v.high)] for v in values]
    return np.abs(np.transpose(bounds) - [value.mean for value in values])
