"""The options that several commands share."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from fusion_envs import InputError, Trace, load_trace
from fusion_envs.core import OptionsError
from fusion_envs.engine import DEFAULT_METHODS, SCENARIOS, registered
from fusion_train.terminal import command_line, note


def _choice(names: Iterable[str], default: str, other: str) -> Any:
    """An option whose help lists the names, the default first, and then the `other` ways."""
    further_names = sorted(set(names) - {default})
    listed = ", ".join([f"{default} (the default)", *further_names])
    return Option(help=f"{listed}; or {other}.", metavar="NAME")


def _method(role: str) -> Any:
    return _choice(registered(role), DEFAULT_METHODS[role], "a run folder, or module:object")


Repeated = list[str] | None
"""The value of an option that may be given several times."""

ScenarioOption = Annotated[str | None, _choice(SCENARIOS, "default", "a TOML file")]
ScenariosOption = Annotated[
    Repeated, _choice(SCENARIOS, "default", "a TOML file. Several, as A,B, make a mix")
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
PlannerOption = Annotated[str | None, _method("planner")]
PilotOption = Annotated[str | None, _method("pilot")]
SchedulerOption = Annotated[str | None, _method("scheduler")]
AllocatorOption = Annotated[str | None, _method("allocator")]
ForecasterOption = Annotated[str | None, _method("forecaster")]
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


def default_scenario(has_pilot: bool, has_allocator: bool) -> str:
    """The scenario that is played if none is given. It has the roles that were given."""
    if has_allocator:
        return "joint" if has_pilot else "resources"
    return "flight" if has_pilot else "default"


def only_given(**values: Any) -> dict[str, Any]:
    """The options that the user gave, which are those that are not None."""
    return {name: value for name, value in values.items() if value is not None}


def open_trace(
    path: Path | None,
    *,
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
    return " ".join(_as_flag(name, value) for name, value in options.items())


def _as_flag(name: str, value: Any) -> str:
    if isinstance(value, bool):
        if name == "time":  # --time takes a column's name, so it has no --no-time.
            return "--time false"
        return f"--{name}" if value else f"--no-{name}"
    text = value if isinstance(value, str) else ",".join(value)
    return f"--{name} {command_line(text)}"
