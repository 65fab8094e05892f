"""Doing a job. This runs in a worker, which may share no disk with the experiment."""

import sys
import tempfile
import threading
import time
import traceback
from contextlib import redirect_stdout
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

import numpy as np

from fusion_envs import InputError, Market, Plan, Schedule, Slot, Trace, plugins
from fusion_envs.rollouts import mean_metrics, play
from fusion_envs.simulation import Simulation
from fusion_envs.streams import episode_seeds
from fusion_train.audit import audit_market
from fusion_train.experiments.bounds import gap_to_bound
from fusion_train.experiments.jobs import Job

# The learners use global random generators, so a worker with several threads must take turns.
_ONE_AT_A_TIME = threading.Lock()


class Outcome(NamedTuple):
    result: dict[str, Any]
    """`rows` has a dict of metrics for each trial. All of it is plain JSON."""
    files: dict[str, bytes]
    """A learner's run folder."""
    error: str | None = None

    @classmethod
    def failed(cls, error: str) -> "Outcome":
        return cls({}, {}, error)


def do_job(job: Job, trace: Trace) -> Outcome:
    with _ONE_AT_A_TIME, redirect_stdout(sys.stderr), tempfile.TemporaryDirectory() as scratch:
        try:
            methods = {role: _unpacked(job, role, Path(scratch)) for role in job.sources}
            run = Path(scratch) / "run"
            work = {"rollouts": _rollouts, "audit": _audits, "forecast": _forecasts}[job.kind]
            result = work(job, trace, methods, run)
            paths = (path for path in run.rglob("*") if path.is_file())
            return Outcome(result, {p.relative_to(run).as_posix(): p.read_bytes() for p in paths})
        except InputError as error:
            return Outcome.failed(str(error))
        except (Exception, SystemExit):
            return Outcome.failed(traceback.format_exc())


def _unpacked(job: Job, role: str, scratch: Path) -> str:
    source = job.sources[role]
    for name, content in source.files.items():
        (scratch / role / name).parent.mkdir(parents=True, exist_ok=True)
        (scratch / role / name).write_bytes(content)
    return str(scratch / role) if source.files else source.name


def _rollouts(job: Job, trace: Trace, methods: dict[str, Any], run: Path) -> dict[str, Any]:
    result: dict[str, Any] = {"rows": []}
    timings = {}
    if job.training:
        import fusion_agents

        stage, algo, started = job.training.stage, job.training.algo, time.perf_counter()
        learned = job.training.role
        result["curve"] = fusion_agents.train(
            stage, algo, run, scenario=job.scenario, trace=trace, seed=job.training_seed,
            settings=job.training.settings, **{**methods, learned: None},
        )  # fmt: skip
        methods[learned], timings["train_s"] = run, time.perf_counter() - started

    forecaster = plugins.load_forecaster(methods["forecaster"])
    planner, scheduler = (plugins.load(role, methods[role]) for role in ("planner", "scheduler"))
    if job.validation_episodes:
        validation = Simulation(job.scenario, trace, "validation", forecaster)
        episodes = map(validation.episode, episode_seeds(0, job.validation_episodes))
        result["level"] = mean_metrics([play(episode, planner, scheduler) for episode in episodes])

    simulation = Simulation(job.scenario, trace, "test", forecaster)
    seeds, clock = episode_seeds(job.seed, job.trials.stop), _Stopwatch(planner, scheduler)
    for trial in job.trials:
        row = {"trial": trial, **play(simulation.episode(seeds[trial]), clock, clock)}
        if job.bound:
            episode = simulation.episode(seeds[trial])
            row |= gap_to_bound(episode, clock.plans, job.bound, job.bound_seconds, row)
        clock.plans = []
        result["rows"].append(row)
    # Medians, so that loading a kernel on the first call does not count.
    timings |= {name: 1000 * median(seconds) for name, seconds in clock.seconds.items()}
    result["rows"] = [row | timings for row in result["rows"]]
    return result


def _audits(job: Job, trace: Trace, methods: dict[str, Any], run: Path) -> dict[str, Any]:
    simulation = Simulation(job.scenario, trace, "test", methods["forecaster"])
    planner, seeds = (
        plugins.load_planner(methods["planner"]),
        episode_seeds(job.seed, job.trials.stop),
    )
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


class _Stopwatch:
    """A planner and a scheduler in one, which times those behind it and keeps the plans."""

    def __init__(self, planner: Any, scheduler: Any) -> None:
        self._planner, self._scheduler = planner, scheduler
        self.seconds: dict[str, list[float]] = {"plan_ms": [], "schedule_ms": []}
        self.plans: list[Plan] = []

    def plan(self, market: Market, seed: int) -> Plan:
        self.plans.append(self._timed("plan_ms", self._planner.plan, market, seed))
        return self.plans[-1]

    def schedule(self, slot: Slot, seed: int) -> Schedule:
        return self._timed("schedule_ms", self._scheduler.schedule, slot, seed)

    def _timed(self, name: str, method: Any, *arguments: Any) -> Any:
        started = time.perf_counter()
        answer = method(*arguments)
        self.seconds[name].append(time.perf_counter() - started)
        return answer
