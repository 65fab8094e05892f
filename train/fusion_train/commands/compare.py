"""`fusion compare` and `fusion reproduce`."""

from collections.abc import Callable
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Exit, Option

from fusion_envs.core import one_of, read_toml
from fusion_train.commands import demo, options
from fusion_train.terminal import note, print_json, print_table, progress_bar, tensorboard_command

if TYPE_CHECKING:
    from fusion_train.experiments.experiment import Experiment
    from fusion_train.experiments.results import Results

STUDIES = ("welfare", "overhead", "incentives", "forecast", "routing", "drl", "gap")
"""The paper's, which `all` runs."""
FURTHER_STUDIES = {
    "queues": ["queues"],
    "day": ["day"],
    "flight": ["flight", "surprises"],
    "patrol": ["patrol"],
    "polls": ["polls"],
}
STUDY_FOLDER = Path(__file__).parents[1] / "studies"


def compare(
    out: options.OutOption,
    experiment: Annotated[
        Path | None, Argument(help="A TOML file. Without one, a short comparison of all stages.")
    ] = None,
    episodes: Annotated[int | None, Option(min=1, help="Test episodes for each method.")] = None,
    bound: Annotated[
        str | None, Option(help="Show the gap to a bound: online, full or hindsight.")
    ] = None,
    workers: options.WorkersOption = None,
    cluster: options.ClusterOption = None,
    resume: options.ResumeOption = False,
    scenario: options.ScenarioOption = None,
    trace: options.TraceOption = None,
    columns: options.ColumnsOption = None,
    resample: options.ResampleOption = None,
    dates: options.DatesOption = None,
    decimal: options.DecimalOption = None,
    seed: options.SeedOption = None,
    json: options.JsonOption = False,
) -> None:
    """Compare methods on the same test episodes, with a report.

    It trains the learners first. Run it again to do only what is missing, and whatever
    runs your own code. Options replace what the file says.

    \b
    Examples:
      fusion compare --out runs/first
      fusion compare --trace loads.csv --out runs/mine
      fusion compare study.toml --out runs/study --cluster tcp://head-node:8786
    """
    from fusion_train.experiments.experiment import load_experiment

    given = {"episodes": episodes, "bound": bound, "seed": seed}
    changes: dict[str, Any] = {name: value for name, value in given.items() if value is not None}
    files_trace = read_toml(experiment).get("trace") if experiment and not trace else None
    if isinstance(files_trace, str | dict):
        loads = None
        reading = {"columns": columns and columns.split(","), "resample": resample}
        reading |= {"dates": dates, "decimal": decimal}
        changes["trace"] = _with_options(files_trace, reading)
    else:
        loads = options.open_trace(trace, columns, resample, dates, decimal)
    if experiment is None:
        changes |= demo.fitted(STUDY_FOLDER / "demo.toml", scenario, bool(loads or bound))
    loaded = load_experiment(experiment or STUDY_FOLDER / "demo.toml", loads, scenario, changes)
    for line in () if loads else loaded.trace.notes:
        note(f"Trace: {line}")
    show = None if experiment or bound else demo.print_summary
    summary = run_and_report(loaded, out, workers, cluster, resume, json, show)
    finish(summary, bool(summary["failed"]), out / "tensorboard", json)


def _with_options(trace: str | dict[str, Any], options: dict[str, Any]) -> dict[str, Any]:
    """An experiment's own `trace`, with those of the command's options that were given."""
    table = {"file": trace} if isinstance(trace, str) else trace
    return table | {name: value for name, value in options.items() if value is not None}


def reproduce(
    name: Annotated[
        str, Argument(help=f"{', '.join(STUDIES)}, all of those, or {', '.join(FURTHER_STUDIES)}.")
    ],
    out: options.OutOption,
    trials: Annotated[
        int | None, Option(min=1, help="Trials of each study; fewer also shorten training.")
    ] = None,
    workers: options.WorkersOption = None,
    cluster: options.ClusterOption = None,
    resume: options.ResumeOption = False,
    scenario: options.ScenarioOption = None,
    trace: options.TraceOption = None,
    columns: options.ColumnsOption = None,
    resample: options.ResampleOption = None,
    dates: options.DatesOption = None,
    decimal: options.DecimalOption = None,
    seed: options.SeedOption = None,
    json: options.JsonOption = False,
) -> None:
    """Run a study of the paper, or of a game beyond it.

    Its results go to OUT/NAME.

    \b
    Examples:
      fusion reproduce welfare --out runs/paper
      fusion reproduce queues --out runs/queues
      fusion reproduce all --trials 3 --out runs/quick
      fusion reproduce all --trace loads.csv --out runs/real
    """
    from fusion_train.experiments.experiment import load_experiment

    groups = {own: [own] for own in STUDIES} | FURTHER_STUDIES | {"all": [*STUDIES]}
    names = groups[one_of("study", name, groups)]
    loads = options.open_trace(trace, columns, resample, dates, decimal)
    changes = {} if seed is None else {"seed": seed}
    studies = {
        n: load_experiment(STUDY_FOLDER / f"{n}.toml", loads, scenario, changes, trials)
        for n in names
        if not (scenario and n == "surprises")  # It is about scenarios of its own.
    }
    summaries = {
        n: run_and_report(study, out / n, workers, cluster, resume, json)
        for n, study in studies.items()
    }
    finish({"studies": summaries}, any(s["failed"] for s in summaries.values()), out, json)


def run_and_report(
    experiment: "Experiment",
    out: Path,
    workers: int | None,
    cluster: str | None,
    resume: bool,
    json: bool,
    show: Callable[["Results"], None] | None = None,
) -> dict[str, Any]:
    """`show` prints the results, in place of all their tables."""
    from fusion_train.experiments.results import Results
    from fusion_train.experiments.runner import run_experiment
    from fusion_train.reports import latex, rankings, report, tables

    for doubt in dict.fromkeys(experiment.warnings):
        note(f"Warning: {doubt}")
    try:
        with progress_bar(experiment.spec.title) as advance:
            run = run_experiment(experiment, out, workers, cluster, advance, resume)
    except KeyboardInterrupt:
        note("Stopped. Finished jobs are kept, and the same command with --resume goes on.")
        raise Exit(130) from None
    for error in dict.fromkeys(error for _, error in run.failed):
        note(error)
    if run.reused:
        note(f"{run.reused} jobs were already done.")
    if run.outdated:
        note(f"{run.outdated} stored jobs are from other code or settings. They are kept aside.")

    results = Results(experiment, run)
    report.write_report(results, out)
    if not json:
        (show or _print_tables)(results)
    for warning in report.warnings_of(results):
        if warning not in experiment.warnings:
            note(warning)
    if not json:
        print(f"Report: {out / report.PAGE}")
        print(f"LaTeX:  {out / latex.DOCUMENT}, beside the folders figures and tables")
    failed = [{"scenario": p.label, "method": m.label, "error": e} for (p, m, _), e in run.failed]
    scores: dict[str, Any] = {"scores": tables.score_rows(results)} if experiment.spec.score else {}
    if experiment.spec.score and experiment.spec.score.ranked:
        scores["bounds"] = {task: scale.bound for task, scale in results.scales.items()}
        scores["costs"] = {own: rankings.costs_of(results, own) for own in results.methods}
        scores["polls_unstated"] = [m for m in results.methods if not results.states_polls(m)]
    return {"out": str(out), "summary": [*tables.summary_rows(results)], "failed": failed} | scores


def _print_tables(results: "Results") -> None:
    from fusion_train.reports import rankings, tables

    if results.experiment.spec.score:
        for table in rankings.score_tables(results):
            print_table(*table)
        return
    single = [point.label for point in results.points if not point.sweep]
    shown = chain(tables.sweep_tables(results), *(tables.tables_of(results, own) for own in single))
    for title, header, rows in shown:
        print_table(f"{title} [95% interval]", header, rows)


def finish(summary: dict[str, Any], failed: bool, board: Path, json: bool) -> None:
    if json:
        print_json(summary)
    else:
        print(f"Curves: {tensorboard_command(board)}")
    if failed:
        raise Exit(1)
