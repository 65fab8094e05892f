"""Doing a job. This runs in a worker, which may share no disk with the experiment."""

import importlib
import sys
import tempfile
import threading
import time
import traceback
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, redirect_stdout
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from fusion_envs import InputError, Trace, load_planner
from fusion_envs.core import OUT_OF_MEMORY, episode_seeds, twin
from fusion_envs.engine import DEFAULT_METHODS, Played, RunWarning, Simulation, load_method, play
from fusion_envs.model import mean_metrics
from fusion_train.audit import audit_market
from fusion_train.experiments.bounds import gap_to_bound
from fusion_train.experiments.code import OWN_CODE, importable_from, imported_digests, is_importable
from fusion_train.experiments.jobs import Job

# The learners use global random generators, so a worker with several threads must take turns.
_ONE_AT_A_TIME = threading.Lock()
_warm: set[tuple[Any, ...]] = set()


class JobEnd(NamedTuple):
    result: dict[str, Any]
    """`rows` has a dict of metrics for each trial. All of it is plain JSON."""
    files: dict[str, bytes]
    """A learner's run folder."""
    error: str | None = None

    @classmethod
    def failed(cls, error: str) -> "JobEnd":
        return cls({}, {}, error)


def do_job(job: Job, trace: Trace) -> JobEnd:
    with _ONE_AT_A_TIME, redirect_stdout(sys.stderr), threadpool_limits(1), ExitStack() as stack:
        try:
            stack.enter_context(warnings.catch_warnings(action="ignore", category=RunWarning))
            scratch = Path(stack.enter_context(tempfile.TemporaryDirectory()))
            stack.enter_context(importable_from(job.folder))
            stack.enter_context(importable_from(scratch / "modules", first=True))
            methods = {role: _unpacked(job, role, scratch) for role in job.sources}
            # Rewards and parts of the model are imported by name.
            methods = {role: own for role, own in methods.items() if role in DEFAULT_METHODS}
            _check_code(job)
            run = scratch / "run"
            work = {"rollouts": _rollouts, "audit": _audits, "forecast": _forecasts}[job.kind]
            result = work(job, trace, methods, run)
            paths = (path for path in run.rglob("*") if path.is_file())
            return JobEnd(result, {p.relative_to(run).as_posix(): p.read_bytes() for p in paths})
        except InputError as error:
            return JobEnd.failed(str(error))
        except MemoryError:
            return JobEnd.failed(OUT_OF_MEMORY)
        except (Exception, SystemExit):
            return JobEnd.failed(traceback.format_exc())


def _unpacked(job: Job, role: str, scratch: Path) -> str:
    source = job.sources[role]
    files = {scratch / role / name: content for name, content in source.files.items()}
    for path, content in source.modules.items():
        sys.modules.pop(path.stem, None)
        # Where it can, a module runs in its own place, and so finds the files beside it.
        if not (is_importable(path) and path.read_bytes() == content):
            files[scratch / "modules" / path.name] = content
    for path, content in files.items():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content)
    importlib.invalidate_caches()
    return str(scratch / role) if source.files else source.name


def _check_code(job: Job) -> None:
    """A result is stored under the digest of the sender's code, so no other may compute it."""
    packages = {k: v for source in job.sources.values() for k, v in source.packages.items()}
    others = [name for name, digests in packages.items() if imported_digests(name) != digests]
    if others := others + ["fusion-envs"] * (job.code != OWN_CODE):
        raise InputError(
            f"The worker lacks {others[0]}, or has other code for it. Install the same on every "
            "worker and restart them, and edit nothing while an experiment runs."
        )


def _rollouts(job: Job, trace: Trace, methods: dict[str, Any], run: Path) -> dict[str, Any]:
    result: dict[str, Any] = {"rows": []}
    once = {}
    if job.training:
        import fusion_agents

        stage, algo, started = job.training.stage, job.training.algo, time.perf_counter()
        learned = job.training.role
        mix = [job.scenario, *job.further_scenarios]
        given = {"scenario": mix, "trace": trace, "settings": job.training.settings}
        arguments: dict[str, Any] = methods | given | {"seed": job.training_seed, learned: None}
        result["curve"] = fusion_agents.train(stage, algo, run, **arguments)
        methods[learned], once["train_s"] = run, time.perf_counter() - started
        if not job.trials:
            return result | once

    loaded = {role: load_method(role, source) for role, source in methods.items()}

    def played_on(split: str, seeds: list[int]) -> tuple[Simulation, Iterator[Played]]:
        """Each run has copies of its own, so that none learns from another."""
        own = {role: twin(method) for role, method in loaded.items()}
        simulation = Simulation(job.scenario, trace, split, own.pop("forecaster"))
        return simulation, play(
            simulation, seeds, **own, metrics=job.metrics, timed=split == "test"
        )

    # The scored run comes first, as what a module or class keeps is not copied.
    seeds = episode_seeds(job.seed, job.trials.stop)[job.trials.start :]
    simulation, episodes = played_on("test", seeds)
    for trial, seed, played in zip(job.trials, seeds, episodes, strict=True):
        row = {"trial": trial, **played.metrics, "polls": played.polls, **played.timings}
        row["polls_unstated"] = float(played.polls_unstated)
        if job.bound:
            plans = [planned.deployment.plan for planned in played.rounds]
            row |= gap_to_bound(simulation.episode(seed), plans, job.bound, job.bound_seconds, row)
        result["rows"].append(row)
    if job.validation_episodes:
        _, episodes = played_on("validation", episode_seeds(0, job.validation_episodes))
        result["level"] = mean_metrics([played.metrics for played in episodes])
    if (team := tuple(methods.values())) not in _warm:
        _warm.add(team)  # The first calls loaded kernels, so that episode is timed again.
        result["rows"][0] |= next(played_on("test", seeds[:1])[1]).timings
    result["rows"][0] |= once  # One observation, so one row.
    return result


def _audits(job: Job, trace: Trace, methods: dict[str, Any], run: Path) -> dict[str, Any]:
    simulation = Simulation(job.scenario, trace, "test", methods["forecaster"])
    planner = twin(load_planner(methods["planner"]))
    seeds = episode_seeds(job.seed, job.trials.stop)
    rows, markets = [], []
    for trial in job.trials:
        episode = simulation.episode(seeds[trial])
        metrics, participants = audit_market(planner, episode.market, episode.planner_seed)
        rows.append({"trial": trial, **metrics})
        markets.append([participant._asdict() for participant in participants])
    return {"rows": rows, "markets": markets}


def _forecasts(job: Job, trace: Trace, methods: dict[str, Any], run: Path) -> dict[str, Any]:
    from fusion_baselines.forecasters.training import Recipe
    from fusion_train import forecasting

    shape = forecasting.Shape(horizon=job.scenario.slots)
    recipe = Recipe(batches=job.forecast_batches, seed=job.training_seed or 0)
    forecaster = forecasting.fit(methods["forecaster"], trace, shape, recipe, run)
    found = forecasting.forecast_test_part(forecaster, trace, shape)
    series = found.history.series
    return {"rows": [{"trial": int(s), **found.scores(series == s)} for s in np.unique(series)]}
