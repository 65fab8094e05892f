"""`fusion replay`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from fusion_envs import InputError, load_scenario
from fusion_envs.core import episode_seeds
from fusion_envs.engine import (
    Simulation,
    fleet_role,
    warn_about_run,
)
from fusion_train.commands import options
from fusion_train.terminal import number, progress_bar

Given = list[str] | None


def replay(
    out: Annotated[Path, Option(help="The HTML file to write.")],
    scheduler: Annotated[
        Given, Option(help="A name, a run folder or module:object. Give it twice to compare two.")
    ] = None,
    planner: Annotated[Given, Option(help="One or two planners, given likewise.")] = None,
    pilot: Annotated[Given, Option(help="Or one or two pilots.")] = None,
    forecaster: options.ForecasterOption = None,
    episode: Annotated[
        int, Option(min=0, max=10**6, help="Which episode of `fusion rollout`, counted from 0.")
    ] = 0,
    split: options.SplitOption = "test",
    overwrite: Annotated[bool, Option("--overwrite", help="Replace the file.")] = False,
    scenario: options.ScenarioOption = None,
    trace: options.TraceOption = None,
    columns: options.ColumnsOption = None,
    resample: options.ResampleOption = None,
    dates: options.DatesOption = None,
    decimal: options.DecimalOption = None,
    seed: options.SeedOption = None,
) -> None:
    """Write a page that plays one episode, for one or two methods.

    It needs no server or network: open it in a browser. A method that is given once plays on both
    sides.

    \b
    Examples:
      fusion replay --scenario queues --scheduler seat-price --scheduler swap --out queues.html
      fusion replay --scenario city --planner lookahead --planner off-aic2 --out city.html
      fusion replay --pilot mpc --pilot patrol --out flight.html
    """
    from fusion_train.replay.page import check_size, write_replay
    from fusion_train.replay.recording import record, teams_of

    if out.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"--out must end in .html, unlike {out}.")
    if out.exists() and (out.is_dir() or not overwrite):
        raise InputError(f"{out} exists. Choose another name, or --overwrite.")
    scenario = scenario or ("flight" if pilot else "default")
    settings = load_scenario(scenario)
    check_size(settings)
    role = fleet_role(settings, "planner" * bool(planner), "pilot" * bool(pilot))
    teams = [*teams_of(role, planner or pilot or [], scheduler or [])]
    for team in teams:  # A wrong name shows before anything is played.
        team.loaded(settings)

    loads = options.open_trace(trace, columns, resample, dates, decimal)
    with progress_bar("Episodes") as report:
        simulation = Simulation(settings, loads, split, forecaster or "pro-lnn")
        warn_about_run(simulation)
        recordings = []
        for team in teams:
            recordings.append(record(simulation, episode_seeds(seed or 0, episode + 1)[-1], team))
            report(len(recordings), len(teams))
    where = Path(scenario).stem + (f" and {trace.name}" if trace else "")
    write_replay(out, f"{where}: {split} episode {episode} of seed {seed or 0}", recordings)
    for recording in recordings:
        print(f"{recording.label}: welfare {number(recording.played.metrics['welfare'])}")
    print(f"Replay: {out}")
