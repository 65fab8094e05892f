"""Running what an experiment still lacks, and storing each job as soon as it ends."""

import re
from collections.abc import Callable
from contextlib import closing
from pathlib import Path
from typing import Any, NamedTuple

from fusion_envs import InputError, __version__
from fusion_envs.core import read_json, require_empty, write_atomically, write_json
from fusion_train.experiments.experiment import Experiment
from fusion_train.experiments.jobs import Assignment, Job, assignments_of
from fusion_train.experiments.workers import all_cores, on_cluster, on_this_machine

EXPERIMENT_FILE = "experiment.json"


class Run(NamedTuple):
    finished: list[tuple[Assignment, dict[str, Any]]]
    """In the experiment's order, whichever ended first."""
    failed: list[tuple[Assignment, str]]
    reused: int
    outdated: int
    """Stored jobs of other code or settings. They are kept, and not used."""


def run_experiment(
    experiment: Experiment,
    out: Path,
    workers: int | None = None,
    cluster: str | None = None,
    report: Callable[[float, float], None] = lambda *_: None,
) -> Run:
    assignments = list(assignments_of(experiment))
    described = _claim(out, experiment)
    owners = {assignment.job.key: assignment for assignment in assignments}
    results = {key: result for key in owners if (result := _stored(out, key)) is not None}
    reused, errors = len(results), {}
    # The longest first, so that no core is left alone with one at the end.
    missing = sorted(
        (o.job for key, o in owners.items() if key not in results), key=_effort, reverse=True
    )
    if missing:
        traces = {t.named_digest: t for t in map(experiment.trace_of, experiment.points)}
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
    runs = [
        {"scenario": point.label, "method": method.label, "folder": results[job.key]["run"]}
        for point, method, job in assignments
        if "run" in results.get(job.key, ())
    ]
    write_json(out / EXPERIMENT_FILE, described | {"runs": runs})
    return Run(
        [(a, results[a.job.key]) for a in assignments if a.job.key in results],
        [(a, errors[a.job.key]) for a in assignments if a.job.key in errors],
        reused,
        sum(path.stem not in owners for path in out.glob("jobs/*.json")),
    )


def slug(label: str) -> str:
    """A label as a safe part of a path."""
    return re.sub(r"[^\w=+]+", "-", label.replace(" = ", "=")).strip("-")[:50] or "unnamed"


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


def _stored(out: Path, key: str) -> dict[str, Any] | None:
    try:
        return read_json(out / "jobs" / f"{key}.json").get("result")
    except InputError:  # Absent or damaged: the job is done again.
        return None


def _store(
    out: Path, owner: Assignment, result: dict[str, Any], files: dict[str, bytes]
) -> dict[str, Any]:
    job = owner.job
    if files:
        result["run"] = (
            f"runs/{slug(owner.method.label)}-seed{job.training_seed or 0}-{job.key[:8]}"
        )
    for name, content in files.items():
        write_atomically(out / result["run"] / name, content)
    write_json(out / "jobs" / f"{job.key}.json", {"settings": job.settings, "result": result})
    return result


def _effort(job: Job) -> float:
    """A rough guess in seconds. It only orders the jobs and weighs the progress bar."""
    per_slot = job.scenario.steps_per_slot
    if job.training:
        rate = 15_000 if job.training.stage == "online" else 700 / per_slot
        return job.training.settings["steps"] / rate
    if job.kind == "forecast":
        return 1.0 if job.training_seed is None else job.forecast_batches / 15
    return len(job.trials) * (2.0 if job.bound or job.kind == "audit" else 0.02 * per_slot)
