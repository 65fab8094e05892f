"""`fusion replay`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from fusion_envs import InputError, load_scenario
from fusion_envs.core import episode_seeds
from fusion_envs.engine import DEFAULT_METHODS, Simulation, warn_about_run
from fusion_envs.model import game_of
from fusion_train.commands import options
from fusion_train.commands.options import Repeated
from fusion_train.output_files import check_output_file
from fusion_train.terminal import number, progress_bar


def replay(
    out: Annotated[Path, Option(help="The HTML file to write.")],
    scheduler: Annotated[
        Repeated,
        Option(help="A name, a run folder or module:object. Give it twice to compare two."),
    ] = None,
    planner: Annotated[Repeated, Option(help="One or two planners, given likewise.")] = None,
    pilot: Annotated[Repeated, Option(help="Or one or two pilots.")] = None,
    allocator: Annotated[
        Repeated, Option(help="With device queues, one or two allocators in place of schedulers.")
    ] = None,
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
      fusion replay --allocator least-cost --allocator fastest --out resources.html
    """
    from fusion_train.replay.page import check_size, write_replay
    from fusion_train.replay.recording import load_sides, record

    if out.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"--out must end in .html, unlike {out}.")
    check_output_file(out, overwrite)
    scenario = scenario or options.default_scenario(bool(pilot), bool(allocator))
    forecaster = forecaster or DEFAULT_METHODS["forecaster"]
    seed = seed or 0
    settings = load_scenario(scenario)
    check_size(settings)
    # Both sides are loaded first, so that a wrong name shows before anything is played.
    given = {"planner": planner, "pilot": pilot, "scheduler": scheduler, "allocator": allocator}
    sides = load_sides(settings, given)
    loads = options.open_trace(
        trace, columns=columns, resample=resample, dates=dates, decimal=decimal
    )

    recordings = []
    with progress_bar("Episodes") as report:
        simulation = Simulation(settings, trace=loads, split=split, forecaster=forecaster)
        warn_about_run(simulation)
        episode_seed = episode_seeds(seed, episode + 1)[-1]
        for side in sides:
            recordings.append(record(simulation, episode_seed, side))
            report(len(recordings), len(sides))

    where = Path(scenario).stem
    if trace:
        where += f" and {trace.name}"
    write_replay(out, f"{where}: {split} episode {episode} of seed {seed}", recordings)
    metric = game_of(settings).objective
    for recording in recordings:
        print(f"{recording.label}: {metric} {number(recording.played.metrics[metric])}")
    print(f"Replay: {out}")
