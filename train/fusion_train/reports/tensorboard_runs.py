"""An experiment as TensorBoard runs: scalars, HParams and figures."""

import shutil
from collections.abc import Iterable, Iterator, Sequence
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from tensorboard.plugins.hparams import summary_v2 as hparams

from fusion_envs.model import observed
from fusion_train.experiments.experiment import Point
from fusion_train.experiments.jobs import MIX
from fusion_train.experiments.results import Results
from fusion_train.experiments.runner import slug, unused
from fusion_train.experiments.spec import Method
from fusion_train.reports.events import Entry, image, scalars, write_run

_SCORES, _FIGURES = "scores", "figures"


def write_board(results: Results, pictures: Sequence[tuple[str, bytes]], folder: Path) -> None:
    """A run for each scenario, method and training seed, written anew from the stored jobs.

    `online/…` and `offline/…` are on the validation episodes: a learner's curve, or a level line
    for any other method. `test/…` is the final mean.
    """
    shutil.rmtree(folder, ignore_errors=True)
    experiment, taken = results.experiment, {_SCORES, _FIGURES, MIX}
    places = {point.label: unused(slug(point.label), taken) for point in experiment.points}

    def new_run(place: str, label: str, seed: int | None = None) -> Path:
        name = slug(label) + ("" if seed is None else f"-seed{seed}")
        return folder / unused(f"{place}/{name}", taken)

    runs = [
        (point, method, seed)
        for point, method in product(experiment.points, experiment.spec.methods)
        for seed in dict.fromkeys(seed for seed, _ in results.jobs[point.label, method.label])
    ]
    facts, means = _facts(experiment.points, runs), [_means(results, *run) for run in runs]
    # TensorBoard takes its columns from whichever run it reads first, so each declares them all.
    columns = hparams.hparams_config_pb(
        [*map(hparams.HParam, facts[0] if facts else ())],
        [*map(hparams.Metric, dict.fromkeys(tag for own in means for tag in own))],
    )
    for (point, method, seed), own_facts, own_means in zip(runs, facts, means, strict=True):
        run = new_run(places[point.label], method.label, seed)
        described = hparams.hparams_pb(own_facts, run.relative_to(folder).as_posix())
        curves = _curves(results, point, method, seed)
        write_run(run, [(0, columns), (0, described), scalars(own_means), *curves])
    for (_, method, job), result in results.run.trained:
        stage = job.training.stage if job.training else ""
        write_run(new_run(MIX, method.label, job.training_seed), _curve(stage, result["curve"]))
    for label in dict.fromkeys(label for _, label in results.scores):
        own = {place: score for (place, method), score in results.scores.items() if method == label}
        tagged = {f"score/{places.get(place, place)}": score.mean for place, score in own.items()}
        write_run(new_run(_SCORES, label), [scalars(tagged)])
    titles: set[str] = set()
    write_run(folder / _FIGURES, [image(unused(slug(t), titles), png) for t, png in pictures])


def _facts(
    points: Sequence[Point], runs: Sequence[tuple[Point, Method, int | None]]
) -> list[dict[str, Any]]:
    """Each run's row of HParams, with every setting that any scenario sweeps."""
    swept, rows = dict.fromkeys(name for point in points for name in point.sweep), []
    for point, method, seed in runs:
        row: dict[str, Any] = {"scenario": point.group, "method": method.label}
        row |= {"training_seed": -1 if seed is None else seed}
        row |= {role: str(name) for role, name in method.team.items()}
        row |= {method.train.role: method.train.algo} if method.train else {}
        rows.append(row | {name: getattr(point.scenario, name) for name in swept} | point.sweep)
    for name in swept:  # A column has one type.
        if not all(isinstance(row[name], int | float) for row in rows):
            rows = [row | {name: str(row[name])} for row in rows]
    return rows


def _jobs(results: Results, point: Point, method: Method, seed: int | None) -> list[dict[str, Any]]:
    return [job for its_seed, job in results.jobs[point.label, method.label] if its_seed == seed]


def _means(results: Results, point: Point, method: Method, seed: int | None) -> dict[str, float]:
    rows = [observed(row) for job in _jobs(results, point, method, seed) for row in job["rows"]]
    return {
        f"test/{name}": float(np.mean(values))
        for name in results.measures.labels
        if (values := [row[name] for row in rows if name in row])
    }


def _curves(results: Results, point: Point, method: Method, seed: int | None) -> Iterator[Entry]:
    for job in _jobs(results, point, method, seed):
        if method.train and "curve" in job:
            yield from _curve(method.train.stage, job["curve"])
        for stage, last in _last_steps(results, point).items() if "level" in job else ():
            yield from _curve(stage, ({"step": step, **job["level"]} for step in (0, last)))


def _curve(stage: str, curve: Iterable[dict[str, Any]]) -> Iterator[Entry]:
    for checkpoint in map(observed, curve):
        step = int(checkpoint.pop("step"))
        yield scalars({f"{stage}/{name}": value for name, value in checkpoint.items()}, step)


def _last_steps(results: Results, point: Point) -> dict[str, int]:
    last: dict[str, int] = {}
    for method in results.experiment.spec.methods:
        for _, job in results.jobs[point.label, method.label]:
            if method.train and "curve" in job:
                stage = method.train.stage
                last[stage] = max(last.get(stage, 0), job["curve"][-1]["step"])
    return last
