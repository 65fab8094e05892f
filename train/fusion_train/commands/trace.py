"""`fusion trace`."""

from pathlib import Path
from typing import Annotated, Any

import numpy as np
from typer import Argument, Option

from fusion_envs import InputError, Scenario, Trace, load_scenario, load_trace
from fusion_envs.core import OptionsError
from fusion_envs.data import matches, write_trace
from fusion_train.commands import options
from fusion_train.terminal import number, print_json

Names = list[str] | None


def trace(
    file: Annotated[Path, Argument(help="A table, a workbook or an array.")],
    out: Annotated[Path | None, Option(help="Write it as a clean .csv or .parquet file.")] = None,
    plot: Annotated[
        Path | None, Option(help="The PNG to draw. The default is OUT.png, or else FILE.png here.")
    ] = None,
    sites: Annotated[Path | None, Option(help="A sites or scenario file, for a map.")] = None,
    time: Annotated[
        Names, Option(help="The time column; twice for date and hour; or false.")
    ] = None,
    by: Annotated[Names, Option(help="The column that names a series; may be repeated.")] = None,
    value: Annotated[str | None, Option(help="The column to read, or an array's feature.")] = None,
    aggregate: Annotated[str | None, Option(help="sum, mean or count, for each step.")] = None,
    step: Annotated[str | None, Option(help="The time between rows, as 5min.")] = None,
    unit: Annotated[str | None, Option(help="What the times count: s, ms, min or h.")] = None,
    transpose: Annotated[bool, Option("--transpose", help="The series are in rows.")] = False,
    header: Annotated[bool | None, Option(help="Whether the first row holds names.")] = None,
    encoding: Annotated[str | None, Option(help="A code page, as gbk.")] = None,
    sheet: Annotated[str | None, Option(help="A workbook's sheet, or an archive's key.")] = None,
    separator: Annotated[
        str | None, Option(help="What parts the cells: one or more characters, with \\t for a tab.")
    ] = None,
    columns: options.ColumnsOption = None,
    resample: options.ResampleOption = None,
    dates: options.DatesOption = None,
    decimal: options.DecimalOption = None,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace OUT if it exists.")] = False,
    json: options.JsonOption = False,
) -> None:
    """Show how a file of loads is read, and write it clean.

    It also plots the file. The other commands take the clean one without options.

    \b
    Examples:
      fusion trace counts.csv --sites sites.csv
      fusion trace trips.csv --time pickup --by zone --aggregate count --resample 1h --out loads.csv
      fusion trace speeds.npz --value 0 --step 5min --resample 1h --out loads.csv
    """
    from fusion_train.reports.charts import save
    from fusion_train.reports.trace_plot import trace_figure

    plot = plot or Path(f"{out or file.name}.png")
    _check_outputs(file, out, plot, overwrite)
    layout: dict[str, Any] = {"by": _split(by), "value": value, "aggregate": aggregate}
    layout |= {
        "time": False if [*map(str.lower, time or ())] in (["false"], ["none"]) else _split(time)
    }
    layout |= {"step": step, "unit": unit, "transpose": transpose, "resample": resample}
    text: dict[str, Any] = {"header": header, "encoding": encoding, "dates": dates}
    text |= {"separator": separator}
    try:
        loads = load_trace(file, columns=columns, decimal=decimal, sheet=sheet, **layout, **text)
    except OptionsError as error:
        raise InputError(error.message(options.as_flags)) from None
    town = _town(sites) if sites else None
    series, notes = _paired(town, loads) if town else ([], [])
    facts = _facts(loads) | {
        "notes": [*loads.notes, *notes],
        "plot": str(plot),
        "out": out and str(out),
    }
    if out:
        write_trace(loads, out)
    save(trace_figure(loads, town, series), plot)
    if json:
        print_json(facts)
        return
    names = ", ".join(loads.names[:8]) + ", …" * (len(loads.names) > 8)
    print(f"Read as:  {loads.reading}\nSeries:   {len(loads.names):,} ({names})")
    print(f"Rows:     {facts['rows']:,}, {number(60 * loads.step_hours)} minutes apart", end="")
    print(f", from {facts['first']} to {facts['last']}" if facts["first"] else "")
    print(f"Missing:  {facts['missing']:.2%} of the values")
    for line in facts["notes"] or ["Nothing was repaired or assumed."]:
        print(f"Note:     {line}")
    print(f"Plot:     {plot}" + f"\nClean:    {out}" * bool(out))


def _split(names: Names) -> Names:
    return names and [part for name in names for part in name.split(",")]


def _town(path: Path) -> Scenario:
    town = load_scenario(path) if path.suffix == ".toml" else load_scenario(sites=path)
    if not town.sites:
        raise InputError(f"{path} has no sites.")
    return town


def _check_outputs(file: Path, out: Path | None, plot: Path, overwrite: bool) -> None:
    if plot.suffix.lower() != ".png" or (out and out.suffix.lower() not in (".csv", ".parquet")):
        raise InputError("--plot must end in .png, and --out in .csv or .parquet.")
    if out and out.exists() and (not overwrite or (file.exists() and out.samefile(file))):
        raise InputError(f"{out} exists. Choose another name, or --overwrite unless it is FILE.")


def _facts(loads: Trace) -> dict[str, Any]:
    first, last = (
        (None, None) if loads.midnight is None else map(str, loads.moments[[0, -1]].astype("M8[s]"))
    )
    return {
        "reading": loads.reading,
        "rows": len(loads.values),
        "series": loads.names,
        "step_seconds": 3600 * loads.step_hours,
        "first": first,
        "last": last,
        "missing": float(np.isnan(loads.values).mean()),
    }


def _paired(town: Scenario, loads: Trace) -> tuple[list[int], list[str]]:
    """Each site's series or -1, and what a reader should know of that."""
    names = town.site_names or [*map(str, range(town.edge_servers))]
    series = matches(names, loads.names)
    lonely = [name for name, n in zip(names, series, strict=True) if n < 0]
    note = f"{len(names) - len(lonely)} of {len(names)} sites have a series of their name."
    return series, [note + f" These have none: {', '.join(lonely[:20])}." * bool(lonely)]
