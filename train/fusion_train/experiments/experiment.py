"""Loading an experiment file, and checking all of it before any work starts."""

import itertools
import math
from collections import ChainMap, Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal, NamedTuple

from pydantic import Field

from fusion_baselines.exact.full_information import check_small
from fusion_baselines.exact.hindsight import check_size
from fusion_baselines.forecasters.windows import Windows
from fusion_envs import InputError, Scenario, Trace, load_scenario, load_trace
from fusion_envs.core import Settings, check_memory, one_of, read_toml
from fusion_envs.data import builtin_trace
from fusion_envs.engine import (
    RESULT_BYTES,
    SCENARIOS,
    OwnReward,
    Simulation,
    changed,
    fleet_role,
    load_method,
    own_reward,
    registered,
    warnings_about,
)
from fusion_envs.model import WARM_UP_ROWS
from fusion_envs.stages import STAGES
from fusion_train.experiments.code import importable_from, is_ours
from fusion_train.experiments.kinds import MEASURES
from fusion_train.experiments.spec import Bound, ExperimentSpec, Method

MAX_POINTS = 10_000
MAX_TRIALS = 10_000_000
"""Over all scenarios, methods and training seeds. That makes up to two million jobs."""
_COPIES_OF_A_RESULT = 3
"""A job holds it, and so do the tidy rows and the text of results.csv."""
_BOUNDED = ("welfare", "hindsight")


class Point(NamedTuple):
    """One scenario of the experiment, at one value of each setting that it sweeps."""

    group: str
    sweep: dict[str, Any]
    scenario: Scenario
    builtin_trace: bool
    episodes: int | None = None
    """In place of the experiment's."""
    bound: Bound | None = None
    """To be shown on the scale of the scores."""

    @property
    def label(self) -> str:
        return ", ".join([self.group, *(f"{name} = {value}" for name, value in self.sweep.items())])


@dataclass(frozen=True)
class Experiment:
    spec: ExperimentSpec
    points: tuple[Point, ...]
    trace: Trace
    folder: Path
    """Where relative paths start."""
    mixes: dict[str, list[Scenario]] = field(default_factory=dict)
    """By the labels of the methods that train on one."""
    warnings: list[str] = field(default_factory=list)
    """Why its numbers may mean nothing."""

    @property
    def metrics(self) -> list[str]:
        """Those that tables and plots show. The CSV file has all."""
        shown = list(self.spec.metrics or MEASURES[self.spec.kind].shown)
        return shown + ["gap"] * (self.spec.bound is not None and "gap" not in shown)

    @property
    def reference(self) -> str:
        return self.spec.reference or self.spec.methods[0].label

    def episodes_of(self, point: Point) -> int:
        return point.episodes or self.spec.episodes

    def method(self, label: str) -> Method:
        return next(method for method in self.spec.methods if method.label == label)

    def trace_of(self, point: Point) -> Trace:
        return builtin_trace() if point.builtin_trace else self.trace


def load_experiment(
    path: Path,
    trace: Trace | None = None,
    scenario: str | None = None,
    changes: Mapping[str, Any] | None = None,
    trials: int | None = None,
    folder: Path | None = None,
) -> Experiment:
    """`trace`, `scenario` and `changes` replace what the file says. `trials` shortens a study.

    Paths start from `folder`, or else from the file's.
    """
    table, folder = {**read_toml(path), **(changes or {})}, folder or path.parent
    chosen = scenario and Point(Path(scenario).stem, {}, load_scenario(scenario), False)
    faults = _Faults()
    spec = None
    with faults.at(""):
        spec = ExperimentSpec(**table)
    points = [chosen] if chosen else _points(table.get("scenarios", [{}]), folder, faults)
    if spec:
        with faults.at("trace"):
            file, options = spec.trace.file, spec.trace.model_dump(exclude={"file"})
            trace = trace or load_trace(folder / file if file else None, **options)
        with faults.at("methods"):
            _check_distinct([method.label for method in spec.methods])
        with faults.at("scenarios"):
            _check_distinct([point.label for point in points])
        _check_choices(spec, points, faults)
        tables = [own for m in spec.methods for own in m.team.values() if isinstance(own, dict)]
        named = {label for own in (*tables, *(m.skip for m in spec.methods)) for label in own}
        for label in () if chosen or faults else named - {"*"}:
            with faults.at("methods"):
                one_of("scenario", label, {point.group for point in points})
        mixes = _mixes(spec, folder, faults)
    if "episodes" in (changes or {}) or trials:
        points = [point._replace(episodes=None) for point in points]
    with importable_from(folder):
        for path_of_metric in spec.own_metrics if spec else ():
            with faults.at("metrics"):
                OwnReward(path_of_metric, "metric")
        for n, method in _tables(table.get("methods")):
            with suppress(InputError):  # The file's own check has named these.
                _check_method(Method(**method), folder, f"methods[{n}]", faults)
        if spec and trace and not faults:
            spec = _shortened(spec, trials, points[0].scenario) if trials else spec
            experiment = Experiment(spec, tuple(points), trace, folder, mixes)
            with faults.at("episodes"):
                _check_size(experiment)
            if not faults:
                _check_fit(experiment, faults)
    if faults:
        raise InputError("\n".join([f"In {path}:", *dict.fromkeys(faults)]))
    return experiment


def names_in(policies: Any) -> list[str]:
    if isinstance(policies, str):
        return [policies]
    parts = policies.values() if isinstance(policies, dict) else policies
    return [name for part in parts for name in names_in(part)]


def located(role: str, name: str, folder: Path) -> str | Path:
    """A method's name or import path as it is, or else its folder."""
    is_folder = name not in registered(role) and (folder / name).is_dir()
    return folder / name if is_folder else name


class _PointOptions(Settings):
    episodes: int | None = Field(ge=1, le=1_000_000)
    bound: Literal["online", "hindsight"] | None


class _Faults(list[str]):
    @contextmanager
    def at(self, place: str) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            self.extend(f"{place}: {line}" if place else line for line in str(error).splitlines())


def _tables(value: Any) -> list[tuple[int, dict[str, Any]]]:
    """The tables of a list, numbered, so that they are checked even if the rest is faulty."""
    entries = enumerate(value if isinstance(value, list) else [])
    return [(n, entry) for n, entry in entries if isinstance(entry, dict)]


def _points(tables: Any, folder: Path, faults: _Faults) -> list[Point]:
    points: list[Point] = []
    for n, table in _tables(tables):
        with faults.at(f"scenarios[{n}]"):
            points += _swept(dict(table), folder)
    return points


def _mixes(spec: ExperimentSpec, folder: Path, faults: _Faults) -> dict[str, list[Scenario]]:
    mixes = {}
    for n, method in enumerate(spec.methods):
        if method.train and method.train.scenarios:
            from fusion_agents.hyperparameters import hyperparameters
            from fusion_agents.kinds import NETWORK_KINDS

            with faults.at(f"methods[{n}].train.scenarios"):
                tables = [{"base": s} if isinstance(s, str) else s for s in method.train.scenarios]
                mix = [point.scenario for table in tables for point in _swept(dict(table), folder)]
                network = hyperparameters(method.train.stage, method.train.algo, {}).network
                NETWORK_KINDS[network].check_mix(mix)
                mixes[method.label] = mix
                for own in mix:
                    method.team_for(own)
    return mixes


def _swept(table: dict[str, Any], folder: Path) -> Iterator[Point]:
    base, sweep = table.pop("base", "default"), table.pop("sweep", {})
    group = str(table.pop("label", Path(str(base)).stem))
    builtin = table.pop("builtin_trace", False)
    own = _PointOptions(episodes=table.pop("episodes", None), bound=table.pop("bound", None))
    if not isinstance(builtin, bool):
        raise InputError("builtin_trace must be true or false.")
    if not isinstance(sweep, dict) or not all(isinstance(v, list) and v for v in sweep.values()):
        raise InputError("sweep must give each setting a list, as { edge_servers = [8, 12] }.")
    axes = _axes(sweep, table.pop("together", []))
    if math.prod(map(len, axes)) > MAX_POINTS:
        raise InputError(f"sweep has more than the limit of {MAX_POINTS:,} combinations.")
    if str(base).lower().endswith(".toml"):
        base = load_scenario(folder / base)
    else:
        base = SCENARIOS[one_of("base", base, SCENARIOS)]
    for parts in itertools.product(*axes):
        at = {name: ChainMap(*parts)[name] for name in sweep}
        yield Point(group, at, changed(base, table | at, folder), builtin, own.episodes, own.bound)


def _axes(sweep: dict[str, list[Any]], together: Any) -> list[list[dict[str, Any]]]:
    """The lists to cross. The settings that vary together make one of them."""
    if not isinstance(together, list):
        raise InputError('together must be a list of swept settings, as ["users", "edge_servers"].')
    joined = [one_of("swept setting", name, sweep) for name in together]
    if len({len(sweep[name]) for name in joined}) > 1:
        raise InputError(f"{' and '.join(joined)} vary together, so their lists must be as long.")
    groups = dict.fromkeys(tuple(joined) if name in joined else (name,) for name in sweep)
    return [
        [dict(zip(names, row, strict=True)) for row in zip(*(sweep[n] for n in names), strict=True)]
        for names in groups
    ]


def _check_distinct(labels: list[str]) -> None:
    if repeated := [label for label, count in Counter(labels).items() if count > 1]:
        raise InputError(f"two have the label {repeated[0]!r}. Give each its own.")


def _check_choices(spec: ExperimentSpec, points: list[Point], faults: _Faults) -> None:
    with faults.at("reference"):
        one_of("method", spec.reference or spec.methods[0].label, (m.label for m in spec.methods))
    with faults.at("score"):
        for label in (spec.score.zero, *spec.score.one) if spec.score else ():
            one_of("method", label, (method.label for method in spec.methods))
        if spec.score and not spec.score.one and (spec.score.metric, spec.bound) != _BOUNDED:
            raise InputError('without `one`, it needs metric = "welfare" and bound = "hindsight".')
    for metric in (*(spec.metrics or ()), *(spec.trade_off or ())):
        with faults.at("metrics"):
            one_of(
                "metric",
                metric,
                [*MEASURES[spec.kind].labels, *spec.own_metrics * (spec.kind == "rollouts")],
            )
    if spec.kind != "rollouts" and (spec.bound or any(method.train for method in spec.methods)):
        faults.append(f"kind: an experiment of kind {spec.kind!r} has no `bound` and no `train`.")
    for point, method in itertools.product(points, spec.methods):
        with faults.at(f"{method.label} on {point.label}"):
            if point.group not in method.skip:
                method.team_for(point.scenario)
                fleet_role(point.scenario, "planner" * (spec.kind == "audit"))
    for point in [point for point in points if spec.bound or point.bound]:
        with faults.at(f"bound, for {point.label}"):
            if point.bound and (spec.bound or not spec.score or spec.score.metric != "welfare"):
                raise InputError("a scenario's own bound needs a score of welfare, and no other.")
            if (kind := spec.bound or point.bound) == "hindsight" or point.scenario.flight:
                check_size(point.scenario)
            elif point.scenario.queues:
                raise InputError(f"{kind} bounds each slot alone. With queues use hindsight.")
            elif spec.bound == "full":
                check_small(point.scenario.users * point.scenario.slots)


def _check_method(method: Method, folder: Path, place: str, faults: _Faults) -> None:
    for role, name in [(role, n) for role, own in method.team.items() for n in names_in(own)]:
        with faults.at(f"{place}.{role}"):
            if name not in registered(role) or not is_ours(registered(role)[name].value):
                load_method(role, located(role, name, folder))  # Ours work, and may load PyTorch.
    if method.train:
        from fusion_agents.hyperparameters import hyperparameters

        with faults.at(f"{place}.train"):
            training = method.train
            reward = hyperparameters(training.stage, training.algo, training.settings).reward
            own_reward(reward, STAGES[training.stage].rewards)


def _check_size(experiment: Experiment) -> None:
    spec = experiment.spec
    if spec.kind == "forecast":  # Its trials are the trace's series.
        return
    trials = 0
    for point, method in itertools.product(experiment.points, spec.methods):
        runs = len(method.on(point.group)) * (spec.training_seeds if method.train else 1)
        trials += runs * experiment.episodes_of(point)
    what = f"It has {trials:,} episodes in all, over its scenarios, methods and training seeds."
    remedy = "Use fewer episodes or a smaller sweep."
    if trials > MAX_TRIALS:
        raise InputError(f"{what} The limit is {MAX_TRIALS:,}. {remedy}")
    check_memory(f"{what} That", trials * RESULT_BYTES * _COPIES_OF_A_RESULT, remedy)


def _check_fit(experiment: Experiment, faults: _Faults) -> None:
    """Is the trace long enough for each scenario, and does each forecaster see far enough?"""
    spec = experiment.spec
    trains = spec.kind == "forecast" or any(method.train for method in spec.methods)
    splits = ("train", "validation", "test") if trains else ("test",)
    names = {method.forecaster for method in spec.methods}
    for label, mix in experiment.mixes.items():
        forecaster = located("forecaster", experiment.method(label).forecaster, experiment.folder)
        for scenario, split in itertools.product(mix, splits[:2]):
            with faults.at(f"The mix of {label}"):
                Simulation(scenario, experiment.trace, split, forecaster)
    for point, split in itertools.product(experiment.points, splits):
        trace = experiment.trace_of(point)
        with faults.at(point.label):
            if spec.kind == "forecast":
                Windows(trace, split, WARM_UP_ROWS, point.scenario.slots)
                continue
            for name in sorted(names):
                forecaster = located("forecaster", name, experiment.folder)
                simulation = Simulation(point.scenario, trace, split, forecaster)
                for doubt in warnings_about(simulation) if split == "test" else ():
                    experiment.warnings.append(f"On {point.label}: {doubt}")


def _shortened(spec: ExperimentSpec, trials: int, scenario: Scenario) -> ExperimentSpec:
    """Fewer trials than the study has also cut its training, so that a quick look stays quick."""
    share = trials / spec.episodes
    if share >= 1 or not (spec.kind == "forecast" or any(method.train for method in spec.methods)):
        return spec.replace(episodes=trials)
    methods = []
    for method in spec.methods:
        if method.train:
            from fusion_agents.hyperparameters import hyperparameters

            stage, algo, settings = method.train.stage, method.train.algo, method.train.settings
            steps = math.ceil(hyperparameters(stage, algo, settings, scenario).steps * share)
            shorter = method.train.replace(settings={**settings, "steps": steps})
            method = method.replace(train=shorter)
        methods.append(method)
    return spec.replace(
        title=f"{spec.title} (training cut to {share:.0%})",
        episodes=trials,
        training_seeds=math.ceil(spec.training_seeds * share),
        validation_episodes=min(spec.validation_episodes, trials),
        forecast_batches=math.ceil(spec.forecast_batches * share),
        methods=methods,
    )
