"""Splitting an experiment into jobs, each of which carries all that it needs but the trace."""

import hashlib
import json
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, cached_property, partial
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

from fusion_envs import Scenario, __version__
from fusion_envs.core import RUN_FILE, content_digest
from fusion_envs.engine import is_import_path, registered
from fusion_envs.forecasts import TRAINED
from fusion_envs.model import OWN_MODELS
from fusion_train.experiments.code import (
    OWN_CODE,
    code_of,
    importable_from,
    is_ours,
    library_versions,
    source_digests,
)
from fusion_train.experiments.experiment import Experiment, Point, located
from fusion_train.experiments.spec import Bound, ExperimentSpec, Kind, Method, Training

_TRIALS_PER_JOB = {"quick": 50, "slow": 5}
_SLOW_METHODS = {"milp", "lookahead", "reserve", "mpc"}
MIX = "mix"


class Source(NamedTuple):
    """A method, a reward or a part of the model, with what a worker needs to load the very same."""

    name: str
    files: dict[str, bytes]
    """The content of its run folder, if it is one."""
    modules: dict[Path, bytes]
    """The user's single-file modules behind it."""
    packages: dict[str, list[str]]
    """The digests of the sources in each of the user's packages, which do not travel."""
    digest: str
    is_ours: bool
    """False for code that is not this project's, which may read files that no digest sees."""


@dataclass(frozen=True)
class Job:
    """Some trials of one method on one scenario, after training it if it learns."""

    kind: Kind
    scenario: Scenario
    trace_digest: str
    sources: dict[str, Source]
    folder: Path
    """Where the experiment file is, and so the user's code may be."""
    seed: int
    trials: range
    training: Training | None = None
    training_seed: int | None = None
    further_scenarios: tuple[Scenario, ...] = ()
    """The rest of a mix. Such a job only trains, and has no trials."""
    forecast_batches: int = 0
    validation_episodes: int = 0
    bound: Bound | None = None
    bound_seconds: float = 0.0
    metrics: tuple[str, ...] = ()
    """The user's own."""
    code: str = OWN_CODE

    @cached_property
    def key(self) -> str:
        """Changes with everything that the result depends on, and so not with a label."""
        return hashlib.sha256(json.dumps(self.settings, sort_keys=True).encode()).hexdigest()[:20]

    @property
    def is_repeatable(self) -> bool:
        """Whether the same key is sure to give the same result."""
        return all(source.is_ours for source in self.sources.values())

    @property
    def settings(self) -> dict[str, Any]:
        return {
            **{name: getattr(self, name) for name in self.__dataclass_fields__ if name != "folder"},
            "version": __version__,
            "libraries": library_versions(),
            "scenario": self.scenario.model_dump(mode="json"),
            "further_scenarios": [own.model_dump(mode="json") for own in self.further_scenarios],
            "sources": {
                role: [source.name, source.digest] for role, source in self.sources.items()
            },
            "trials": [self.trials.start, self.trials.stop],
            "training": self.training and self.training.model_dump(),
        }


class Assignment(NamedTuple):
    """A job, and the place of its result in the experiment."""

    point: Point
    method: Method
    job: Job


def mix_trainings_of(experiment: Experiment) -> Iterator[Assignment]:
    """These jobs come first, as all tests of a learner on a mix share its training."""
    spec, source_of = experiment.spec, cache(partial(_source, folder=experiment.folder))
    for label, mix in experiment.mixes.items():
        method, point = experiment.method(label), Point(MIX, {}, mix[0], False)
        shared = _shared(experiment, point, _sources(method, mix, spec, source_of))
        shared |= {"bound": None, "bound_seconds": 0.0, "further_scenarios": tuple(mix[1:])}
        for own in _trainings(spec, method, mix[0]):
            yield Assignment(point, method, Job(**shared, **own, trials=range(0)))


def assignments_of(
    experiment: Experiment, out: Path = Path(), trained: Sequence[tuple[Assignment, str]] = ()
) -> Iterator[Assignment]:
    """`trained` has each finished training on a mix, with its run folder in `out`."""
    spec, source_of = experiment.spec, cache(partial(_source, folder=experiment.folder))
    for method, point in product(spec.methods, experiment.points):
        for seed, one in method.on(point.group):
            shared = _shared(experiment, point, _sources(one, [point.scenario], spec, source_of))
            if point.bound and spec.score and method.label == spec.score.zero:
                shared |= {"bound": point.bound, "bound_seconds": spec.bound_seconds}
            if seed is not None:
                shared["training_seed"] = seed
            if not (method.train and method.label in experiment.mixes):
                for own in _parts(experiment, one, point):
                    yield Assignment(point, method, Job(**shared | own))
                continue
            for job, run in [(a.job, run) for a, run in trained if a.method.label == method.label]:
                policy = {method.train.role: source_of(method.train.role, run, folder=out)}
                tested = {"sources": shared["sources"] | policy, "training_seed": job.training_seed}
                for own in _tests(experiment, method, point, with_level=False):
                    yield Assignment(point, method, Job(**shared | tested, **own))


def _shared(experiment: Experiment, point: Point, sources: dict[str, Source]) -> dict[str, Any]:
    spec = experiment.spec
    return {
        "kind": spec.kind,
        "scenario": point.scenario,
        "trace_digest": experiment.trace_of(point).named_digest,
        "sources": sources,
        "folder": experiment.folder.resolve(),
        "seed": spec.seed,
        "bound": spec.bound,
        "bound_seconds": spec.bound_seconds if spec.bound else 0.0,
        "metrics": spec.own_metrics,
    }


def _sources(
    method: Method,
    scenarios: Sequence[Scenario],
    spec: ExperimentSpec,
    source_of: Callable[[str, str], Source],
) -> dict[str, Source]:
    team = method.team_for(scenarios[0])
    sources = {role: source_of(role, name) for role, name in team.items()}
    sources |= {f"metric-{n}": source_of("metric", own) for n, own in enumerate(spec.own_metrics)}
    if method.train and is_import_path(reward := method.train.settings.get("reward", "")):
        sources["reward"] = source_of("reward", reward)
    for (n, scenario), role in product(enumerate(scenarios), OWN_MODELS):
        if name := getattr(scenario, role):
            sources[f"{role}-{n}" if n else role] = source_of(role, name)
    return sources


def _parts(experiment: Experiment, method: Method, point: Point) -> Iterator[dict[str, Any]]:
    spec = experiment.spec
    if spec.kind == "forecast":
        is_network = method.forecaster in TRAINED and method.forecaster != "linear"
        for seed in range(spec.seed, spec.seed + spec.training_seeds) if is_network else [None]:
            training = {"training_seed": seed, "forecast_batches": spec.forecast_batches}
            yield training | {"trials": range(0)}
    elif method.train:
        for own in _trainings(spec, method, point.scenario):
            yield own | {"trials": range(experiment.episodes_of(point))}
    else:
        learners = [m.train for m in spec.methods if m.train and point.group not in m.skip]
        yield from _tests(experiment, method, point, any(not t.scenarios for t in learners))


def _trainings(
    spec: ExperimentSpec, method: Method, scenario: Scenario
) -> Iterator[dict[str, Any]]:
    from fusion_agents.hyperparameters import hyperparameters

    assert method.train
    changes = {**method.train.settings, "validation_episodes": spec.validation_episodes}
    settings = hyperparameters(method.train.stage, method.train.algo, changes, scenario)
    training = method.train.replace(settings=settings.model_dump(), scenarios=())
    for seed in range(spec.seed, spec.seed + spec.training_seeds):
        yield {"training": training, "training_seed": seed}


def _tests(
    experiment: Experiment, method: Method, point: Point, with_level: bool
) -> Iterator[dict[str, Any]]:
    """With `with_level`, one job also plays the learners' validation episodes, for a level line."""
    spec, episodes, names = experiment.spec, experiment.episodes_of(point), {*method.team.values()}
    slow = (
        spec.bound
        or point.bound
        or spec.kind == "audit"
        or point.scenario.queues
        or names & _SLOW_METHODS
    )
    size = _TRIALS_PER_JOB["slow" if slow else "quick"]
    for start in range(0, episodes, size):
        yield {
            "trials": range(start, min(start + size, episodes)),
            "validation_episodes": spec.validation_episodes * (with_level and start == 0),
        }


def _source(role: str, name: str, folder: Path) -> Source:
    found, files = located(role, name, folder), {}
    if isinstance(found, Path):
        paths = sorted([*found.rglob(RUN_FILE), *found.rglob("*.safetensors")])
        files = {path.relative_to(found).as_posix(): path.read_bytes() for path in paths}
        entries = [point.value for point in registered("folder").values()]
        kinds = [
            registered("folder").get(json.loads(files[f]).get("kind"))
            for f in files
            if f.endswith(RUN_FILE)
        ]
        used = [kind.value for kind in kinds if kind]
    else:
        entries = used = [name if is_import_path(name) else registered(role)[name].value]
    with importable_from(folder):
        codes = [code_of(entry.partition(":")[0]) for entry in entries]
    places = [place for code in codes for place in code.places]
    parts = (
        entries,
        {file: hashlib.sha256(content).hexdigest() for file, content in files.items()},
        [content_digest(place) for place in places],
        [code.libraries for code in codes],
    )
    return Source(
        name,
        files,
        {place: place.read_bytes() for place in places if place.is_file()},
        {place.name: source_digests(place) for place in places if place.is_dir()},
        hashlib.sha256(repr(parts).encode()).hexdigest()[:16],
        all(map(is_ours, used)),
    )
