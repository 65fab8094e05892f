"""`fusion rollout`."""

from contextlib import ExitStack
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from fusion_envs import InputError, load_scenario, load_scheduler
from fusion_envs.core import episode_seeds, twin
from fusion_envs.engine import (
    DEFAULT_METHODS,
    Simulation,
    fleet_role,
    load_fleet_methods,
    play,
    warn_about_run,
)
from fusion_envs.model import METRICS, mean_metrics, observed
from fusion_envs.rendering import check_gif_path, write_gif
from fusion_train.commands import options
from fusion_train.statistics import estimate
from fusion_train.terminal import note, number, print_json, print_table, progress_bar


def rollout(
    planner: options.PlannerOption = None,
    scheduler: options.SchedulerOption = None,
    pilot: options.PilotOption = None,
    forecaster: options.ForecasterOption = None,
    episodes: Annotated[int, Option(min=1, max=10**7, help="How many to play.")] = 10,
    split: options.SplitOption = "test",
    metric: Annotated[
        list[str] | None,
        Option(help="Also sum this module:function of each step; may be repeated."),
    ] = None,
    video: Annotated[Path | None, Option(help="Write the first episode to this GIF.")] = None,
    log: Annotated[
        Path | None,
        Option(
            help="Write a row for each task to this CSV or Parquet file, and a table beside it."
        ),
    ] = None,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace the log's files.")] = False,
    scenario: options.ScenarioOption = None,
    trace: options.TraceOption = None,
    columns: options.ColumnsOption = None,
    resample: options.ResampleOption = None,
    dates: options.DatesOption = None,
    decimal: options.DecimalOption = None,
    seed: options.SeedOption = None,
    json: options.JsonOption = False,
) -> None:
    """Play episodes, and print their metrics.

    \b
    Examples:
      fusion rollout --episodes 100
      fusion rollout --planner lookahead --scheduler swap --scenario city --video city.gif
      fusion rollout --scheduler runs/ppo --trace loads.csv --json
      fusion rollout --scenario queues --episodes 1 --log tasks.parquet
      fusion rollout --pilot mpc --video flight.gif
    """
    scenario, scheduler = scenario or ("flight" if pilot else "default"), scheduler or "pg-brd"
    settings = load_scenario(scenario)
    if video:
        check_gif_path(video)
    if log:
        from fusion_train import task_log  # Loads pyarrow.

        task_log.check_log_path(log, settings, overwrite)
        if trace and trace.resolve() in (log.resolve(), task_log.beside(log, settings).resolve()):
            raise InputError(f"The log would replace the trace {trace}. Choose another name.")
    loads = options.open_trace(trace, columns, resample, dates, decimal)
    seeds, results = episode_seeds(seed or 0, episodes), []
    with progress_bar("Episodes") as report, ExitStack() as stack:
        simulation = Simulation(settings, loads, split, forecaster or "pro-lnn")
        warn_about_run(simulation)
        team = *load_fleet_methods(settings, planner, pilot), load_scheduler(scheduler)
        filmed: Any = [*map(twin, team)] if video else ()  # Filming must not change a score.
        watching: dict[str, Any] = {}
        if log:
            tables = stack.enter_context(task_log.open_log(log, simulation, seeds, team[0]))
            watching = {"watch": tables.add_step, "batch_users": 0}
        fleet: dict[str, Any] = {"pilot": team[1]} if settings.flight else {"planner": team[0]}
        for played in play(
            simulation, seeds, scheduler=team[2], **fleet, **watching, metrics=metric or ()
        ):
            if log:
                tables.end_episode(played)
            results.append(played.metrics)
            report(len(results), episodes)
        if video:
            write_gif(video, simulation.episode(seeds[0]), *filmed)

    if log:
        note(f"Tasks: {log}\nUAVs:  {task_log.beside(log, settings)}")
    mean = mean_metrics(results)
    if mean["unconverged"]:
        note(f"{mean['unconverged'] * episodes:.0f} plans or schedules hit a time or sweep limit.")
    if json:
        print_json({"episodes": results, "mean": mean})
        return
    rows = []
    for name, label in (METRICS | dict.fromkeys(metric or (), "Your own")).items():
        values = [result[name] for result in map(observed, results) if name in result]
        cells = [number(mean[name]), estimate([values]).interval(number)] if values else ["–", ""]
        rows.append([name, label, *cells])
    where = f"{scenario} and {trace.name if trace else 'the built-in trace'}"
    role = fleet_role(settings)
    names = (
        f"{role.capitalize()} {planner or pilot or DEFAULT_METHODS[role]}, scheduler {scheduler}"
    )
    title = f"{names}: {episodes} {split} episodes of {where}"
    print_table(title, ["Metric", "", "Mean", "95% interval"], rows)
