"""Loading an experiment file. All of the file is checked before any work starts."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from fusion_envs import InputError, Scenario, Trace, load_scenario, load_trace
from fusion_envs.core import read_toml
from fusion_envs.engine import extension_metrics, on_any_trace
from fusion_train.experiments import checks
from fusion_train.experiments.code import importable_from
from fusion_train.experiments.definition import Experiment, located
from fusion_train.experiments.faults import Faults, numbered_tables
from fusion_train.experiments.points import Point, points_of
from fusion_train.experiments.shortening import shortened
from fusion_train.experiments.spec import ExperimentSpec, TraceSpec, Training

__all__ = ["Experiment", "Point", "load_experiment", "located"]


def load_experiment(
    path: Path,
    trace: Trace | None = None,
    scenario: str | None = None,
    changes: Mapping[str, Any] | None = None,
    trials: int | None = None,
    folder: Path | None = None,
) -> Experiment:
    """`trace`, `scenario` and `changes` replace what the file says. `trials` shortens a study.

    Paths start from `folder`, or else from the file's folder. One error names all faults found.
    """
    changes = changes or {}
    folder = folder or path.parent
    table = {**read_toml(path), **changes}
    faults = Faults()

    spec = None
    with faults.at(""):
        spec = ExperimentSpec(**table)
    points = _load_points(table, scenario, folder, faults)
    if "episodes" in changes or trials:
        points = [point._replace(episodes=None) for point in points]
    if spec:
        if spec.kind == "rollouts":
            with importable_from(folder):
                points = [_with_extension_metrics(point, faults) for point in points]
        if trace is None:
            with faults.at("trace"):
                trace = _load_trace(spec.trace, folder)
        checks.check_choices(spec, points, faults)
        if not scenario and not faults:
            checks.check_named_scenarios(spec, points, faults)
        mixes = _load_mixes(spec, folder, faults)

    with importable_from(folder):
        if spec:
            checks.check_own_metrics(spec, faults)
        checks.check_methods(table.get("methods"), folder, faults)
        if spec and trace and not faults:
            if trials:
                spec = shortened(spec, trials, points[0].scenario)
            experiment = Experiment(spec, tuple(points), trace, folder, mixes)
            checks.check_runnable(experiment, faults)
            _load_curves(experiment, faults)
    if faults:
        raise InputError("\n".join([f"In {path}:", *dict.fromkeys(faults)]))
    return experiment


def _load_points(
    table: Mapping[str, Any], scenario: str | None, folder: Path, faults: Faults
) -> list[Point]:
    """The point of `scenario` if one is given, or else the points of the file's scenarios."""
    if scenario:
        group = Path(scenario).stem
        return [Point(group, sweep={}, scenario=load_scenario(scenario), builtin_trace=False)]
    points: list[Point] = []
    for n, scenario_table in numbered_tables(table.get("scenarios", [{}])):
        with faults.at(f"scenarios[{n}]"):
            points.extend(points_of(scenario_table, folder))
    return points


def _with_extension_metrics(point: Point, faults: Faults) -> Point:
    """This plays a step with the point's extensions, and so also finds their first mistakes."""
    names = []
    if point.scenario.extensions:
        with faults.at(point.label):
            names = extension_metrics(on_any_trace(point.scenario))
    return point._replace(extension_metrics=tuple(names))


def _load_curves(experiment: Experiment, faults: Faults) -> None:
    for n, method in enumerate(experiment.spec.methods):
        if method.curve:
            from fusion_train.experiments.brought_curves import curves_of

            with faults.at(f"methods[{n}].curve"):
                experiment.curves.extend(curves_of(experiment, method))


def _load_trace(spec: TraceSpec, folder: Path) -> Trace:
    path = folder / spec.file if spec.file else None
    return load_trace(path, **spec.model_dump(exclude={"file"}))


def _load_mixes(spec: ExperimentSpec, folder: Path, faults: Faults) -> dict[str, list[Scenario]]:
    mixes = {}
    for n, method in enumerate(spec.methods):
        if method.train and method.train.scenarios:
            with faults.at(f"methods[{n}].train.scenarios"):
                mix = _load_mix(method.train, folder)
                checks.check_mix(method, mix)
                mixes[method.label] = mix
    return mixes


def _load_mix(training: Training, folder: Path) -> list[Scenario]:
    mix: list[Scenario] = []
    for entry in training.scenarios:
        table = {"base": entry} if isinstance(entry, str) else entry
        mix.extend(point.scenario for point in points_of(table, folder))
    return mix
