"""Splitting an experiment into jobs, each of which carries all that it needs but the trace."""

import hashlib
import json
import pickle
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, cached_property, partial
from pathlib import Path
from typing import Any, NamedTuple

from fusion_envs import Scenario, __version__
from fusion_envs.core import RUN_FILE, content_digest
from fusion_envs.engine import is_import_path, load_method, registered
from fusion_envs.forecasts import TRAINED
from fusion_envs.model import OWN_MODELS
from fusion_train.experiments.code import (
    OWN_CODE,
    code_of,
    importable_from,
    library_versions,
    source_digests,
)
from fusion_train.experiments.experiment import ROLES, Experiment, Point, located
from fusion_train.experiments.spec import Bound, ExperimentSpec, Kind, Method, Training

_TRIALS_PER_JOB = {"quick": 50, "slow": 5}
_SLOW_METHODS = {"milp", "lookahead", "reserve"}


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
    forecast_batches: int = 0
    validation_episodes: int = 0
    bound: Bound | None = None
    bound_seconds: float = 0.0
    code: str = OWN_CODE

    @cached_property
    def key(self) -> str:
        """Changes with everything that the result depends on, and so not with a label."""
        return hashlib.sha256(json.dumps(self.settings, sort_keys=True).encode()).hexdigest()[:20]

    @property
    def settings(self) -> dict[str, Any]:
        return {
            **{name: getattr(self, name) for name in self.__dataclass_fields__ if name != "folder"},
            "version": __version__,
            "libraries": library_versions(),
            "scenario": self.scenario.model_dump(mode="json"),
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


def assignments_of(experiment: Experiment) -> Iterator[Assignment]:
    spec, source_of = experiment.spec, cache(partial(_source, folder=experiment.folder))
    for method in spec.methods:
        sources = {role: source_of(role, getattr(method, role)) for role in ROLES}
        if method.train and is_import_path(reward := method.train.settings.get("reward")):
            sources["reward"] = source_of("reward", reward)
        for point in experiment.points:
            named = [(role, getattr(point.scenario, role)) for role in OWN_MODELS]
            own_models = {role: source_of(role, name) for role, name in named if name}
            shared: dict[str, Any] = {
                "kind": spec.kind,
                "scenario": point.scenario,
                "trace_digest": experiment.trace_of(point).named_digest,
                "sources": sources | own_models,
                "folder": experiment.folder.resolve(),
                "seed": spec.seed,
                "bound": spec.bound,
                "bound_seconds": spec.bound_seconds if spec.bound else 0.0,
            }
            for own in _parts(experiment.spec, method, point.scenario):
                yield Assignment(point, method, Job(**shared, **own))


def _parts(spec: ExperimentSpec, method: Method, scenario: Scenario) -> Iterator[dict[str, Any]]:
    has_learners = any(other.train for other in spec.methods)
    seeds = range(spec.seed, spec.seed + spec.training_seeds)
    if spec.kind == "forecast":
        is_network = method.forecaster in TRAINED and method.forecaster != "linear"
        for seed in seeds if is_network else [None]:
            yield {
                "trials": range(0),
                "training_seed": seed,
                "forecast_batches": spec.forecast_batches,
            }
    elif method.train:
        from fusion_agents.hyperparameters import hyperparameters

        changes = {**method.train.settings, "validation_episodes": spec.validation_episodes}
        settings = hyperparameters(method.train.stage, method.train.algo, changes, scenario)
        training = method.train.replace(settings=settings.model_dump())
        for seed in seeds:
            yield {"trials": range(spec.episodes), "training": training, "training_seed": seed}
    else:
        names = {method.planner, method.scheduler}
        slow = spec.bound or spec.kind == "audit" or scenario.queues or names & _SLOW_METHODS
        size = _TRIALS_PER_JOB["slow" if slow else "quick"]
        for start in range(0, spec.episodes, size):
            # One job also plays the learners' validation episodes, for the level line.
            level = spec.validation_episodes if has_learners and start == 0 else 0
            yield {
                "trials": range(start, min(start + size, spec.episodes)),
                "validation_episodes": level,
            }


def _source(role: str, name: str, folder: Path) -> Source:
    found, files = located(role, name, folder), {}
    if isinstance(found, Path):
        paths = sorted([*found.rglob(RUN_FILE), *found.rglob("*.safetensors")])
        files = {path.relative_to(found).as_posix(): path.read_bytes() for path in paths}
        entries = [point.value for point in registered("folder").values()]
    else:
        entries = [name if is_import_path(name) else registered(role)[name].value]
    with importable_from(folder):
        codes = [code_of(entry.partition(":")[0]) for entry in entries]
        state = _state_of(load_method(role, name)) if role in OWN_MODELS else None
    places = [place for code in codes for place in code.places]
    parts = (
        entries,
        {file: hashlib.sha256(content).hexdigest() for file, content in files.items()},
        [content_digest(place) for place in places],
        [code.libraries for code in codes],
        state,
    )
    return Source(
        name,
        files,
        {place: place.read_bytes() for place in places if place.is_file()},
        {place.name: source_digests(place) for place in places if place.is_dir()},
        hashlib.sha256(repr(parts).encode()).hexdigest()[:16],
    )


def _state_of(model: object) -> str | None:
    """Covers what it has read from files, such as a table of positions."""
    try:
        return hashlib.sha256(pickle.dumps(model)).hexdigest()
    except Exception:  # Each kind of object that cannot be pickled fails in its own way.
        return None
