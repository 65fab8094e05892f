"""The HTML report: one file, with no script and nothing to fetch."""

import base64
from collections.abc import Sequence
from pathlib import Path

import jinja2

from fusion_envs import __version__
from fusion_envs.core import write_atomically
from fusion_train.experiments.results import Results
from fusion_train.reports import tables
from fusion_train.reports.rankings import score_tables


def write_page(results: Results, pictures: Sequence[tuple[str, bytes]], path: Path) -> None:
    loader = jinja2.PackageLoader("fusion_train.reports", ".")
    template = jinja2.Environment(loader=loader, autoescape=True).get_template("page.html.jinja")
    experiment = results.experiment
    page = template.render(
        spec=experiment.spec,
        trace=experiment.trace,
        trace_name=Path(experiment.trace.source).name if experiment.trace.source else None,
        trial=results.measures.trial,
        version=__version__,
        warnings=warnings_of(results),
        scores=score_tables(results),
        episodes=sorted({*map(experiment.episodes_of, experiment.points)}),
        pictures=[(title, base64.b64encode(picture).decode()) for title, picture in pictures],
        sections=[
            (p.label, [*tables.tables_of(results, p.label, differences=True)])
            for p in experiment.points
        ],
    )
    write_atomically(path, page.encode())


def warnings_of(results: Results) -> list[str]:
    """Whatever a reader must know before trusting the tables."""
    found = results.experiment.doubts + [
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
    seeded = [{seed for seed, _ in jobs} - {None} for jobs in results.jobs.values()]
    if any(len(seeds) == 1 for seeds in seeded):
        found.append("With one training seed, the intervals leave out the luck of training.")
    return list(dict.fromkeys(found))


def _cause(error: str) -> str:
    """The first line of a traceback's last message, or else the message."""
    _, is_traceback, rest = error.rpartition("\n  File ")
    lines = rest.splitlines()[bool(is_traceback) :]
    return next((line for line in lines if line[:1].strip()), error)
