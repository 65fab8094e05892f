"""An experiment's report: a page with no script and nothing to fetch, and the same for LaTeX."""

import base64
from pathlib import Path
from warnings import warn

import jinja2

from fusion_envs import __version__
from fusion_envs.core import write_atomically
from fusion_train.experiments.results import Results
from fusion_train.reports import charts, latex, plots, tables, tensorboard_runs
from fusion_train.reports.rankings import score_tables

PAGE = "report.html"


def write_report(results: Results, out: Path) -> None:
    tables.write_csv_files(results, out)
    with charts.for_print():
        drawn = [
            (t, charts.rendered(figure, "png", "pdf")) for t, figure in plots.figures_of(results)
        ]
    pictures = [(title, png) for title, (png, _) in drawn]
    try:
        tensorboard_runs.write_board(results, pictures, out / "tensorboard")
    except OSError as error:
        warn(f"TensorBoard's files were not written, but the report is: {error}", stacklevel=2)

    title = results.experiment.spec.title
    remarks, warnings = _remarks(results), warnings_of(results)
    scores, others = score_tables(results), [*tables.sweep_tables(results)]
    for point in results.points:
        others += tables.tables_of(results, point.label, differences=True)
    loader = jinja2.PackageLoader("fusion_train.reports", ".")
    template = jinja2.Environment(loader=loader, autoescape=True).get_template("page.html.jinja")
    page = template.render(
        title=title,
        remarks=remarks,
        warnings=warnings,
        scores=scores,
        pictures=[(own, base64.b64encode(png).decode()) for own, png in pictures],
        tables=others,
    )
    write_atomically(out / PAGE, page.encode())
    figures = [(own, pdf) for own, (_, pdf) in drawn]
    latex.write_latex(title, remarks + warnings, figures, scores + others, out)


def _remarks(results: Results) -> list[str]:
    """What was measured, and how."""
    experiment, trial = results.experiment, results.measures.trial
    trace = experiment.trace
    counts = {point.group: experiment.episodes_of(point) for point in experiment.points}
    sample = f"{max(counts.values())} {trial}s from seed {experiment.spec.seed}"
    if fewer := [f"{n} on {group}" for group, n in counts.items() if n < max(counts.values())]:
        sample += f" (but {', '.join(fewer)})"
    if experiment.spec.kind == "forecast":
        sample = "Errors are means over the series"
    name = Path(trace.source).name if trace.source else "the built-in trace"
    has_seeds = any(found.seeds > 1 for found in results.findings.values())
    has_bands = has_seeds and any(method.train for method in experiment.spec.methods)
    method = (
        f"{sample}, on the test part of {name} ({len(trace.names)} series of loads, with the "
        f"checksum {trace.digest}). Brackets and bars are 95% bootstrap intervals, which cover "
        f"the luck of each {trial}{' and of any training seeds' * has_seeds}. "
        + "Bands around learning curves span the training seeds. " * has_bands
        + f"Made by fusion-envs {__version__}."
    )
    return [method, *trace.notes]


def warnings_of(results: Results) -> list[str]:
    """Whatever a reader must know before trusting the tables."""
    found = results.experiment.warnings + [
        f"{method.label} on {point.label} failed: {_cause(error)}"
        for (point, method, _), error in results.run.failed
    ]
    for (scenario, method, metric), finding in results.findings.items():
        if metric == "unconverged" and finding.value.mean:
            found.append(f"{method} on {scenario} hit a time or sweep limit.")
        if metric == "bound_proven" and finding.value.mean < 1:
            found.append(
                f"On {scenario} some bounds did not close in time, so gaps may be overstated."
            )
    spec = results.experiment.spec
    for point in results.experiment.points if spec.score else ():
        if point.label not in results.scales:
            found.append(f"{point.label} has no scores: its 1 is missing, or not above its 0.")
    if _shows_messages(results):
        for method in results.methods:
            if not results.states_polls(method):
                found.append(
                    f"{method} does not state its polls, so its messages may be undercounted. "
                    "Return Schedule(choices, polls=…), with 0 if each user chooses alone."
                )
    seeded = [{seed for seed, _ in jobs} - {None} for jobs in results.jobs.values()]
    if any(len(seeds) == 1 for seeds in seeded):
        found.append("With one training seed, the intervals leave out the luck of training.")
    return list(dict.fromkeys(found))


def _shows_messages(results: Results) -> bool:
    spec = results.experiment.spec
    if spec.score and spec.score.ranked:
        return True
    shown = {*results.experiment.metrics, *(spec.trade_off or ())}
    return bool(shown & {"doi", "ecoi", "polls"})


def _cause(error: str) -> str:
    """The first line of a traceback's last message, or else the message."""
    _, is_traceback, rest = error.rpartition("\n  File ")
    lines = rest.splitlines()[bool(is_traceback) :]
    return next((line for line in lines if line[:1].strip()), error)
