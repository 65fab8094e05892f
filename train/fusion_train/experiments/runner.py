"""Running what an experiment still lacks, and storing each job as soon as it ends."""

import re
from collections.abc import Callable, Sequence
from contextlib import closing
from itertools import chain, count
from pathlib import Path
from typing import Any, NamedTuple

from fusion_envs import InputError, __version__
from fusion_envs.core import (
    RUN_FILE,
    read_json,
    remove_events,
    require_empty,
    write_atomically,
    write_json,
)
from fusion_envs.stages import STAGES
from fusion_train.experiments.experiment import Experiment
from fusion_train.experiments.jobs import Assignment, Job, assignments_of, mix_trainings_of
from fusion_train.experiments.workers import all_cores, on_cluster, on_this_machine

EXPERIMENT_FILE = "experiment.json"


class Run(NamedTuple):
    finished: list[tuple[Assignment, dict[str, Any]]]
    """In the experiment's order, whichever ended first."""
    failed: list[tuple[Assignment, str]]
    reused: int
    outdated: int
    """Stored jobs of other code or settings. They are kept, and not used."""
    trained: Sequence[tuple[Assignment, dict[str, Any]]] = ()
    """The trainings on a mix, which have a curve and no rows."""


def run_experiment(
    experiment: Experiment,
    out: Path,
    workers: int | None = None,
    cluster: str | None = None,
    report: Callable[[float, float], None] = lambda *_: None,
    resume: bool = False,
) -> Run:
    """Jobs that run a user's code are done anew, unless `resume` vouches for the stored ones."""
    trainings, described = list(mix_trainings_of(experiment)), _claim(out, experiment)
    done_by = out, workers, cluster, report
    if not resume:  # At once, or an interrupted run would leave old and new to be resumed together.
        _discard_unrepeatable(out, [*trainings, *assignments_of(experiment)])
    trained, failed, reused = _complete(trainings, experiment, *done_by)
    tests = list(assignments_of(experiment, out, [(a, result["run"]) for a, result in trained]))
    if not resume and trained:
        _discard_unrepeatable(out, tests)
    finished, failed_too, reused_too = _complete(tests, experiment, *done_by)
    runs = [
        {"scenario": point.label, "method": method.label, "folder": result["run"]}
        for (point, method, _), result in trained + finished
        if "run" in result
    ]
    write_json(out / EXPERIMENT_FILE, described | {"runs": runs})
    keys = {assignment.job.key for assignment in trainings + tests}
    outdated = sum(path.stem not in keys for path in out.glob("jobs/*.json"))
    return Run(finished, failed + failed_too, reused + reused_too, outdated, trained)


def _complete(
    assignments: list[Assignment],
    experiment: Experiment,
    out: Path,
    workers: int | None,
    cluster: str | None,
    report: Callable[[float, float], None],
) -> tuple[list[tuple[Assignment, dict[str, Any]]], list[tuple[Assignment, str]], int]:
    """Do the jobs that are not stored. Returns the results, the errors and the count reused."""
    owners = {assignment.job.key: assignment for assignment in assignments}
    results = {
        key: found for key, a in owners.items() if (found := _stored(out, a.job)) is not None
    }
    reused, errors = len(results), {}
    # The longest first, so that no core is left alone with one at the end.
    missing = sorted(
        (o.job for key, o in owners.items() if key not in results), key=_effort, reverse=True
    )
    if missing:
        traces = {t.named_digest: t for t in (experiment.trace_of(a.point) for a in assignments)}
        if cluster:
            outcomes = on_cluster(missing, traces, cluster)
        else:
            outcomes = on_this_machine(missing, traces, workers or all_cores())
        done, total = 0.0, sum(map(_effort, missing))
        report(done, total)
        with closing(outcomes):
            for job, (result, files, error) in outcomes:
                if error:
                    errors[job.key] = error
                else:
                    results[job.key] = _store(out, owners[job.key], result, files)
                done += _effort(job)
                report(done, total)
    return (
        [(a, results[a.job.key]) for a in assignments if a.job.key in results],
        [(a, errors[a.job.key]) for a in assignments if a.job.key in errors],
        reused,
    )


def slug(label: str) -> str:
    """A label as a safe part of a path."""
    return re.sub(r"[^\w=+]+", "-", label.replace(" = ", "=")).strip("-")[:50] or "unnamed"


def unused(name: str, taken: set[str]) -> str:
    """Two labels can differ in punctuation alone, or in case, which some disks ignore."""
    names = chain([name], (f"{name}-{number}" for number in count(2)))
    own = next(own for own in names if own.lower() not in taken)
    taken.add(own.lower())
    return own


def _claim(out: Path, experiment: Experiment) -> dict[str, Any]:
    if (out / EXPERIMENT_FILE).exists():
        read_json(out / EXPERIMENT_FILE)
    else:
        require_empty(out)
    described = {
        "version": __version__,
        "experiment": experiment.spec.model_dump(mode="json", exclude={"scenarios", "trace"}),
        "scenarios": {p.label: p.scenario.model_dump(mode="json") for p in experiment.points},
        "trace": {"file": experiment.trace.source, "digest": experiment.trace.digest},
    }
    write_json(out / EXPERIMENT_FILE, described)
    return described


def _discard_unrepeatable(out: Path, assignments: list[Assignment]) -> None:
    for job in (own.job for own in assignments if not own.job.is_repeatable):
        (out / "jobs" / f"{job.key}.json").unlink(missing_ok=True)


def _stored(out: Path, job: Job) -> dict[str, Any] | None:
    try:
        result = read_json(out / "jobs" / f"{job.key}.json").get("result")
        if result and job.training and not job.trials:  # Its tests need its folder.
            read_json(out / result["run"] / RUN_FILE)
    except InputError:  # Absent or damaged: the job is done again.
        return None
    return result


def _store(
    out: Path, owner: Assignment, result: dict[str, Any], files: dict[str, bytes]
) -> dict[str, Any]:
    job = owner.job
    if files:
        result["run"] = (
            f"runs/{slug(owner.method.label)}-seed{job.training_seed or 0}-{job.key[:8]}"
        )
        remove_events(out / result["run"] / "tensorboard")  # Of its last time.
    for name, content in files.items():
        write_atomically(out / result["run"] / name, content)
    write_json(out / "jobs" / f"{job.key}.json", {"settings": job.settings, "result": result})
    return result


def _effort(job: Job) -> float:
    """A rough guess in seconds. It only orders the jobs and weighs the progress bar."""
    if job.training:
        return job.training.settings["steps"] / STAGES[job.training.stage].steps_per_second
    if job.kind == "forecast":
        return 1.0 if job.training_seed is None else job.forecast_batches / 15
    is_slow = job.bound or job.kind == "audit"
    return len(job.trials) * (2.0 if is_slow else 0.02 * job.scenario.steps_per_slot)
