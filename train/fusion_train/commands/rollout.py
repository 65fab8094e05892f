"""`fusion rollout`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from fusion_envs import load_planner, load_scheduler
from fusion_envs.core import episode_seeds
from fusion_envs.engine import Simulation, play, warn_of_doubts
from fusion_envs.model import METRICS, mean_metrics, observed
from fusion_envs.rendering import write_gif
from fusion_train.commands import options
from fusion_train.statistics import estimate
from fusion_train.terminal import note, number, print_json, print_table, progress_bar


def rollout(
    planner: options.PlannerOption = None,
    scheduler: options.SchedulerOption = None,
    forecaster: options.ForecasterOption = None,
    episodes: Annotated[int, Option(min=1, max=10**7, help="How many to play.")] = 10,
    split: Annotated[str, Option(help="train, validation or test.")] = "test",
    video: Annotated[Path | None, Option(help="Write the first episode to this GIF.")] = None,
    scenario: options.ScenarioOption = None,
    trace: options.TraceOption = None,
    columns: options.ColumnsOption = None,
    resample: options.ResampleOption = None,
    dates: options.DatesOption = None,
    decimal: options.DecimalOption = None,
    seed: options.SeedOption = None,
    json: options.JsonOption = False,
) -> None:
    """Play episodes with a planner and a scheduler, and print the metrics.

    \b
    Examples:
      fusion rollout --episodes 100
      fusion rollout --planner lookahead --scheduler swap --scenario city --video city.gif
      fusion rollout --scheduler runs/ppo --trace loads.csv --json
    """
    planner, scheduler = planner or "off-aic2", scheduler or "pg-brd"
    loads = options.open_trace(trace, columns, resample, dates, decimal)
    seeds, results = episode_seeds(seed or 0, episodes), []
    with progress_bar("Episodes") as report:
        simulation = Simulation(scenario or "default", loads, split, forecaster or "pro-lnn")
        warn_of_doubts(simulation)
        if video:
            methods = load_planner(planner), load_scheduler(scheduler)
            write_gif(video, simulation.episode(seeds[0]), *methods)
        for played in play(simulation, seeds, planner, scheduler):
            results.append(played.metrics)
            report(len(results), episodes)

    mean = mean_metrics(results)
    if mean["unconverged"]:
        note(f"{mean['unconverged'] * episodes:.0f} plans or schedules hit a time or sweep limit.")
    if json:
        print_json({"episodes": results, "mean": mean})
        return
    rows = []
    for name, label in METRICS.items():
        values = [result[name] for result in map(observed, results) if name in result]
        cells = [number(mean[name]), estimate([values]).interval(number)] if values else ["–", ""]
        rows.append([name, label, *cells])
    where = f"{scenario or 'default'} and {trace.name if trace else 'the built-in trace'}"
    title = f"{planner} with {scheduler}: {episodes} {split} episodes of {where}"
    print_table(title, ["Metric", "", "Mean", "95% interval"], rows)
