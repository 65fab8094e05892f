"""`fusion forecast`."""

import shutil
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from fusion_envs import InputError, load_forecaster, load_trace
from fusion_envs.core import RUN_FILE, read_json, remove_events, require_empty, write_json
from fusion_envs.engine import about_the_step
from fusion_envs.forecasts import TRAINED
from fusion_train.commands import options
from fusion_train.terminal import (
    note,
    number,
    print_json,
    print_table,
    progress_bar,
    tensorboard_command,
)

if TYPE_CHECKING:
    from torch.utils.tensorboard import SummaryWriter

MODELS = "pro-lnn,lstm,transformer,linear,seasonal,persistence"


def forecast(
    models: Annotated[str, Option(help="Names, folders or module:object, as A,B.")] = MODELS,
    out: Annotated[Path | None, Option(help="A folder for weights, curves and a plot.")] = None,
    history: Annotated[int, Option(min=1, max=5000, help="Rows that a model reads.")] = 48,
    horizon: Annotated[int, Option(min=1, max=1000, help="Rows that it forecasts.")] = 10,
    time_of_day: Annotated[bool, Option("--time-of-day", help="Give networks the clock.")] = False,
    corrupt: Annotated[bool, Option("--corrupt", help="Also train on corrupted inputs.")] = False,
    batches: Annotated[int, Option(min=1, help="The most batches of 128 to train on.")] = 2000,
    shipped: Annotated[bool, Option("--shipped", help="Score the shipped weights.")] = False,
    overwrite: options.OverwriteOption = False,
    trace: options.TraceOption = None,
    columns: options.ColumnsOption = None,
    resample: options.ResampleOption = None,
    dates: options.DatesOption = None,
    decimal: options.DecimalOption = None,
    seed: options.SeedOption = None,
    json: options.JsonOption = False,
) -> None:
    """Train and score forecasters.

    They learn from a trace's first 70%, and are scored on its last 20%.

    OUT then works as --forecaster and means the first model; OUT/lstm means the LSTM.

    \b
    Examples:
      fusion forecast --trace loads.csv --columns MT_005,MT_147 --out runs/forecast
      fusion forecast --trace loads.csv --shipped --models pro-lnn,persistence
    """
    from torch.utils.tensorboard import SummaryWriter

    from fusion_baselines.forecasters.training import Recipe
    from fusion_baselines.forecasters.windows import Windows
    from fusion_train import forecasting
    from fusion_train.reports.charts import save
    from fusion_train.reports.forecast_plot import forecast_figure

    loads = options.open_trace(trace, columns, resample, dates, decimal) or load_trace()
    names = list(dict.fromkeys(name.strip() for name in models.split(",")))
    shape = forecasting.Shape(history, horizon, time_of_day)
    recipe = Recipe(batches=batches, corrupt=corrupt, seed=seed or 0)
    for name in names:  # Every mistake shows before any training.
        if name not in TRAINED:
            load_forecaster(name)
    for split in ("test", "validation", "train"):
        Windows(loads, split, history, horizon)
    if out:
        _claim(out, overwrite)

    results = {}
    for name in names:
        trains = name in TRAINED and not (shipped and name != "linear")
        events = SummaryWriter(str(out / "tensorboard" / name)) if out and trains else None
        with progress_bar(name) as report:
            if trains:
                log = _logger(events, report, batches)
                forecaster = forecasting.fit(name, loads, shape, recipe, out and out / name, log)
            else:
                forecaster = load_forecaster(name)
                if doubt := about_the_step(forecaster, loads):
                    note(f"Warning: {doubt}")
            results[name] = forecasting.forecast_test_part(forecaster, loads, shape)
            report(batches, batches)
        if events:
            for metric, value in results[name].scores().items():
                events.add_scalar(f"test/{metric}", value)
            events.close()

    scores = {name: found.scores() for name, found in results.items()}
    if out:
        described = {"kind": "forecasts", "default": names[0], "shipped": shipped, "models": scores}
        write_json(out / RUN_FILE, described)
        save(forecast_figure(loads, results), out / "forecasts.png")
    if json:
        print_json({"models": scores})
        return
    rows = [[name, *map(number, found.values())] for name, found in scores.items()]
    print_table("Errors on the scaled test part", ["Model", *scores[names[0]]], rows)
    if out:
        print(f"Plot:    {out / 'forecasts.png'}\nCurves:  {tensorboard_command(out)}")


def _claim(out: Path, overwrite: bool) -> None:
    described = out / RUN_FILE
    if not (described.exists() and read_json(described).get("kind") == "forecasts"):
        require_empty(out)
    elif not overwrite:
        raise InputError(f"{out} already holds forecasters. Replace them by --overwrite.")
    for model in TRAINED:
        shutil.rmtree(out / model, ignore_errors=True)
        remove_events(out / "tensorboard" / model)
    write_json(described, {"kind": "forecasts"})


def _logger(
    events: "SummaryWriter | None", report: Callable[[int, int], None], batches: int
) -> Callable[[int, float, float], None]:
    def log(batch: int, loss: float, error: float) -> None:
        report(batch, batches)
        if events:
            events.add_scalar("train/loss", loss, batch)
            events.add_scalar("validation/mse", error, batch)

    return log
