"""`fusion trace`."""

from pathlib import Path
from typing import Annotated, Any

import numpy as np
from typer import Argument, Option

from fusion_envs import InputError, Scenario, Trace, load_scenario, load_trace
from fusion_envs.core import OptionsError
from fusion_envs.data import matches, write_trace
from fusion_train.commands import options
from fusion_train.commands.options import Repeated
from fusion_train.output_files import check_output_file
from fusion_train.terminal import number, print_json

_MOST_SERIES_NAMED = 8
_MOST_SITES_NAMED = 20


def trace(
    file: Annotated[Path, Argument(help="A table, a workbook or an array.")],
    out: Annotated[Path | None, Option(help="Write it as a clean .csv or .parquet file.")] = None,
    plot: Annotated[
        Path | None, Option(help="The PNG to draw. The default is OUT.png, or else FILE.png here.")
    ] = None,
    sites: Annotated[Path | None, Option(help="A sites or scenario file, for a map.")] = None,
    time: Annotated[
        Repeated, Option(help="The time column; twice for date and hour; or false.")
    ] = None,
    by: Annotated[Repeated, Option(help="The column that names a series; may be repeated.")] = None,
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

    if plot is None:
        plot = Path(f"{out}.png" if out else f"{file.name}.png")
    _check_outputs(file, out, plot, overwrite)
    try:
        loads = load_trace(
            file,
            columns=columns,
            resample=resample,
            dates=dates,
            decimal=decimal,
            time=_time_columns(time),
            by=_split_at_commas(by),
            value=value,
            aggregate=aggregate,
            step=step,
            unit=unit,
            transpose=transpose,
            header=header,
            encoding=encoding,
            sheet=sheet,
            separator=separator,
        )
    except OptionsError as error:
        raise InputError(error.message(options.as_flags)) from None

    notes = list(loads.notes)
    town = None
    series_of_sites: list[int] = []
    if sites:
        town = _load_town(sites)
        series_of_sites, remark = _match_sites(town, loads)
        notes.append(remark)
    facts = _facts(loads) | {"notes": notes, "plot": str(plot), "out": str(out) if out else None}

    if out:
        write_trace(loads, out)
    save(trace_figure(loads, town, series_of_sites), plot)
    if json:
        print_json(facts)
    else:
        _print_facts(loads, facts)


def _check_outputs(file: Path, out: Path | None, plot: Path, overwrite: bool) -> None:
    is_plot_wrong = plot.suffix.lower() != ".png"
    is_out_wrong = out is not None and out.suffix.lower() not in (".csv", ".parquet")
    if is_plot_wrong or is_out_wrong:
        raise InputError("--plot must end in .png, and --out in .csv or .parquet.")
    if out:
        check_output_file(out, overwrite, source=file)


def _time_columns(given: Repeated) -> list[str] | bool | None:
    """The columns that --time names, or False if it says that the file has none."""
    if given and len(given) == 1 and given[0].lower() in ("false", "none"):
        return False
    return _split_at_commas(given)


def _split_at_commas(given: Repeated) -> list[str] | None:
    if given is None:
        return None
    return [name for text in given for name in text.split(",")]


def _load_town(path: Path) -> Scenario:
    """The scenario of a scenario file or a sites file."""
    town = load_scenario(path) if path.suffix == ".toml" else load_scenario(sites=path)
    if not town.sites:
        raise InputError(f"{path} has no sites.")
    return town


def _match_sites(town: Scenario, loads: Trace) -> tuple[list[int], str]:
    """Each site's series, or -1 if it has none, and a remark on how many were found."""
    names = town.site_names or [str(site) for site in range(town.edge_servers)]
    series = matches(names, loads.names)
    unmatched = [name for name, column in zip(names, series, strict=True) if column < 0]
    remark = f"{len(names) - len(unmatched)} of {len(names)} sites have a series of their name."
    if unmatched:
        remark += f" These have none: {', '.join(unmatched[:_MOST_SITES_NAMED])}."
    return series, remark


def _facts(loads: Trace) -> dict[str, Any]:
    """How the trace was read, under the keys of --json."""
    first = last = None
    if loads.midnight is not None:
        first, last = map(str, loads.moments[[0, -1]].astype("datetime64[s]"))
    return {
        "reading": loads.reading,
        "rows": len(loads.values),
        "series": loads.names,
        "step_seconds": 3600 * loads.step_hours,
        "first": first,
        "last": last,
        "missing": float(np.isnan(loads.values).mean()),
    }


def _print_facts(loads: Trace, facts: dict[str, Any]) -> None:
    names = ", ".join(loads.names[:_MOST_SERIES_NAMED])
    if len(loads.names) > _MOST_SERIES_NAMED:
        names += ", …"
    rows = f"{facts['rows']:,}, {number(60 * loads.step_hours)} minutes apart"
    if facts["first"]:
        rows += f", from {facts['first']} to {facts['last']}"

    print(f"Read as:  {loads.reading}")
    print(f"Series:   {len(loads.names):,} ({names})")
    print(f"Rows:     {rows}")
    print(f"Missing:  {facts['missing']:.2%} of the values")
    for line in facts["notes"]:
        print(f"Note:     {line}")
    if not facts["notes"]:
        print("Note:     Nothing was repaired or assumed.")
    print(f"Plot:     {facts['plot']}")
    if facts["out"]:
        print(f"Clean:    {facts['out']}")
