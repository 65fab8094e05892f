"""The options that several commands share."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from fusion_envs import InputError, Trace, load_trace
from fusion_envs.core import OptionsError
from fusion_envs.engine import SCENARIOS, registered
from fusion_train.terminal import command_line, note


def _choice(names: Iterable[str], default: str, other: str) -> Any:
    listed = ", ".join([f"{default} (the default)", *sorted({*names} - {default})])
    return Option(help=f"{listed}; or {other}.", metavar="NAME")


def _method(role: str, default: str) -> Any:
    return _choice(registered(role), default, "a run folder, or module:object")


ScenarioOption = Annotated[str | None, _choice(SCENARIOS, "default", "a TOML file")]
ScenariosOption = Annotated[
    list[str] | None, _choice(SCENARIOS, "default", "a TOML file. Several, as A,B, make a mix")
]
TraceOption = Annotated[Path | None, Option(help="A file of loads, in place of the built-in one.")]
ColumnsOption = Annotated[str | None, Option(help="The trace's series to use, as A,B.")]
ResampleOption = Annotated[
    str | None, Option(help="Average the trace to this step, as 1h or 15min.")
]
DatesOption = Annotated[
    str | None, Option(help="day-first or month-first, for dates such as 01/02/2024.")
]
DecimalOption = Annotated[
    str | None, Option(help="The trace's decimal mark, point or comma, for numbers such as 1,234.")
]
SplitOption = Annotated[str, Option(help="train, validation or test.")]
SeedOption = Annotated[int | None, Option(min=0, help="Fixes all randomness. The default is 0.")]
PlannerOption = Annotated[str | None, _method("planner", "off-aic2")]
PilotOption = Annotated[str | None, _method("pilot", "chase")]
SchedulerOption = Annotated[str | None, _method("scheduler", "pg-brd")]
ForecasterOption = Annotated[str | None, _method("forecaster", "pro-lnn")]
OutOption = Annotated[Path, Option(help="The folder for the results.")]
OverwriteOption = Annotated[bool, Option("--overwrite", help="Replace a run in the output folder.")]
ResumeOption = Annotated[
    bool, Option("--resume", help="Also reuse the stored results of your own code.")
]
JsonOption = Annotated[bool, Option("--json", help="Print one JSON object alone on stdout.")]
WorkersOption = Annotated[
    int | None, Option(min=1, help="Processes on this machine. The default is all cores.")
]
ClusterOption = Annotated[
    str | None, Option(help="A Dask scheduler's address, as tcp://host:8786.")
]


def open_trace(
    path: Path | None,
    columns: str | None,
    resample: str | None,
    dates: str | None,
    decimal: str | None,
) -> Trace | None:
    """The trace that the options describe, or None if none was given. Its notes go to stderr."""
    if not (path or columns or resample):
        return None
    names = columns.split(",") if columns else None
    try:
        trace = load_trace(path, columns=names, resample=resample, dates=dates, decimal=decimal)
    except OptionsError as error:
        hint = ""
        if path and path.exists():
            command = command_line("fusion", "trace", path)
            hint = f"`{command}` takes every option, and with --out writes a clean file."
        raise InputError(error.message(as_flags, hint)) from None
    for line in trace.notes:
        note(f"{path or 'Trace'}: {line}")
    return trace


def as_flags(options: Mapping[str, Any]) -> str:
    """Options of `load_trace`, as `fusion trace` takes them."""

    def flag(name: str, value: Any) -> str:
        if isinstance(value, bool):
            return "time false" if name == "time" else "no-" * (not value) + name
        return f"{name} {command_line(value if isinstance(value, str) else ','.join(value))}"

    return " ".join(f"--{flag(name, value)}" for name, value in options.items())
