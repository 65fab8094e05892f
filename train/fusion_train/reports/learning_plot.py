"""Learning curves, beside the levels of the methods that do not learn."""

from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fusion_envs.stages import STAGES
from fusion_train.experiments.points import Point
from fusion_train.experiments.results import Results
from fusion_train.experiments.spec import Method
from fusion_train.reports.charts import Look, legend_below, looks, panels, shorten_numbers

Curve = list[dict[str, float]]
"""The step and the validation metrics of each checkpoint of one training."""


def learning_figures(results: Results, point: Point) -> Iterator[tuple[str, Figure]]:
    """A titled figure for each stage in which a learner has trained on the point."""
    for stage_name, curves in curves_by_stage(results, point).items():
        figure = _learning_figure(results, point, stage_name, curves)
        yield f"{point.label}: learning in the {stage_name} stage", figure


def curves_by_stage(results: Results, point: Point) -> dict[str, dict[str, list[Curve]]]:
    """The curve of each training seed, by the stage and then by the learner's label."""
    by_stage: dict[str, dict[str, list[Curve]]] = {}
    for method in results.experiment.spec.methods:
        finished = results.of_method(point.label, method.label)
        curves = [result["curve"] for result in finished if "curve" in result]
        if method.train and curves:
            by_stage.setdefault(method.train.stage, {})[method.label] = curves
    return by_stage


def last_step(curves: dict[str, list[Curve]]) -> float:
    """The end of the longest curve of any learner, up to which the level lines run."""
    return max(curve[-1]["step"] for seeds in curves.values() for curve in seeds)


def _learning_figure(
    results: Results, point: Point, stage_name: str, curves: dict[str, list[Curve]]
) -> Figure:
    """The stage's learners, and a level line for each other method with a learner's teammates."""
    stage = STAGES[stage_name]
    experiment = results.experiment
    metric = "cost" if point.scenario.device_queues else stage.metric
    learners_teammates = [_teammates(experiment.method(label), stage.roles) for label in curves]
    figure, (panel,) = panels(1, columns=1, height=2.4)
    for label, look in looks(results.methods).items():
        look["gid"] = label
        if label in curves:
            _draw_curves(panel, curves[label], metric, look)
        elif _teammates(experiment.method(label), stage.roles) in learners_teammates:
            for result in results.of_method(point.label, label):
                if "level" in result:
                    level = result["level"][metric]
                    panel.plot([0, last_step(curves)], [level, level], linewidth=0.6, **look)
    panel.set_xlabel(f"Training ({stage.unit})")
    panel.set_ylabel(f"{results.measures.labels[metric]}\non validation episodes")
    shorten_numbers(panel.xaxis)
    shorten_numbers(panel.yaxis)
    legend_below(figure)
    return figure


def _teammates(method: Method, learned_roles: tuple[str, ...]) -> dict[str, object]:
    """A method's policies in all roles but the learned ones and the forecaster."""
    ignored = (*learned_roles, "forecaster")
    return {role: policies for role, policies in method.team.items() if role not in ignored}


def _draw_curves(panel: Axes, curves: list[Curve], metric: str, look: Look) -> None:
    """Draw the mean over the training seeds, in a band from the worst seed to the best."""
    steps = [checkpoint["step"] for checkpoint in curves[0]]
    values = np.array([[checkpoint[metric] for checkpoint in curve] for curve in curves])
    mark_every = max(1, len(steps) // 5)
    panel.plot(steps, values.mean(axis=0), linewidth=1.4, markevery=mark_every, zorder=3, **look)
    low, high = values.min(axis=0), values.max(axis=0)
    panel.fill_between(steps, low, high, color=look["color"], alpha=0.2, linewidth=0)
