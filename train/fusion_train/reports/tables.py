"""Results as CSV files, and as tables of text for the terminal, the page and LaTeX."""

import csv
import io
import math
from collections.abc import Iterator, Mapping, Sequence
from itertools import islice, product
from pathlib import Path
from typing import Any, NamedTuple

from fusion_envs.core import FORMAT, inert, write_atomically
from fusion_train.experiments.kinds import TIMINGS
from fusion_train.experiments.results import Results
from fusion_train.reports.sweeps import sweeps_of
from fusion_train.statistics import Estimate

EXCEL_FOLDER = "excel"
_NONE = "–"
_BASIC = ("parameters", "size_mb", "gap", "bound_proven", "unconverged", "polls", "polls_unstated")


class TextTable(NamedTuple):
    title: str
    header: list[str]
    rows: list[list[str]]


class Group(NamedTuple):
    """Methods that can be compared on a scenario. Without a role, that is all of them."""

    role: str
    methods: list[str]
    metrics: list[str]
    """With a role, the first ranks the methods."""


def write_csv_files(results: Results, out: Path) -> None:
    trial = results.measures.trial
    rows = [
        {trial if name == "trial" else name: v for name, v in row.items()} for row in results.rows
    ]
    _write_csv(
        out / "results.csv", [{k: v for k, v in row.items() if k not in TIMINGS} for row in rows]
    )
    _write_csv(
        out / "summary.csv", [row for row in summary_rows(results) if row["metric"] not in TIMINGS]
    )
    timings = [row for row in summary_rows(results) if row["metric"] in TIMINGS]
    for name, own in (("timings.csv", timings), ("scores.csv", score_rows(results))):
        if own:
            _write_csv(out / name, own)
        else:
            (out / name).unlink(missing_ok=True)  # It would be an earlier experiment's.
            (out / EXCEL_FOLDER / name).unlink(missing_ok=True)


def summary_rows(results: Results) -> Iterator[dict[str, Any]]:
    for (scenario, method, metric), found in results.findings.items():
        row = {"scenario": scenario, "method": method, "metric": metric}
        parts = {"mean": found.value, "difference": found.difference, "ratio": found.ratio}
        for name, part in parts.items():
            row |= zip((name, f"{name}_low", f"{name}_high"), part or (None,) * 3, strict=True)  # type: ignore[arg-type]
        yield row | {"trials": found.trials, "training_seeds": found.seeds}


def score_rows(results: Results) -> list[dict[str, Any]]:
    names = "scenario", "method", "score", "score_low", "score_high"
    found = results.scores.items()
    return [dict(zip(names, (*key, *score), strict=True)) for key, score in found]


def tables_of(results: Results, scenario: str, differences: bool = False) -> Iterator[TextTable]:
    """Means, ratios and perhaps differences, for each group of methods that can be compared."""
    reference = results.experiment.reference
    for role, methods, metrics in groups_of(results, scenario):
        heading = f"{role} by {metrics[0]}. " * bool(role)
        with_ratio = [metric for metric in metrics if metric not in _BASIC]
        kinds = [
            ("Mean", metrics, "value"),
            (f"Ratio to {reference}", with_ratio, "ratio"),
            (f"Paired difference from {reference}", metrics, "difference"),
        ]
        for title, shown, part in kinds[: 2 + differences]:
            columns = []
            for metric in shown:
                found = (results.findings.get((scenario, method, metric)) for method in methods)
                columns.append(
                    _texts([own and getattr(own, part) for own in found], part == "ratio")
                )
            rows = [[*row] for row in zip(methods, *columns, strict=True) if {*row[1:]} - {_NONE}]
            if rows:
                labels = [results.measures.labels[metric] for metric in shown]
                yield TextTable(f"{scenario}: {heading}{title}", ["Method", *labels], rows)


def sweep_tables(results: Results) -> Iterator[TextTable]:
    """Means and ratios, with a row for each combination and a column for each method."""
    kinds = {"value": "", "ratio": f", as a ratio to {results.experiment.reference}"}
    for sweep, metric, part in product(sweeps_of(results), results.plotted_metrics, kinds):
        points = [point for own in sweep.parts.values() for point in own]
        keys = product((point.label for point in points), results.methods, [metric])
        found = {k[:2]: getattr(results.findings[k], part) for k in keys if k in results.comparable}
        methods = [m for m in results.methods if any(found.get((p.label, m)) for p in points)]
        if methods and (part == "value" or metric not in _BASIC):
            cells = [found.get((point.label, method)) for point in points for method in methods]
            texts = iter(_texts(cells, part == "ratio"))
            rows = [
                [", ".join(map(str, point.sweep.values())), *islice(texts, len(methods))]
                for point in points
            ]
            header = [", ".join(points[0].sweep), *methods]
            yield TextTable(sweep.title(metric) + kinds[part], header, rows)


def groups_of(results: Results, scenario: str) -> Iterator[Group]:
    metrics, reference = results.experiment.metrics, results.experiment.reference
    if not results.mixes_roles:
        yield Group("", results.methods, metrics)
        return
    others = [m for m in results.methods if results.jobs[scenario, m] and m != reference]
    planners = [method for method in others if results.shares_scheduler(method)]
    schedulers = [
        m for m in others if results.differs_only_in(m, "scheduler") and m not in planners
    ]
    pairs = [method for method in others if method not in planners + schedulers]
    flies = any(p.scenario.flight for p in results.experiment.points if p.label == scenario)
    rest = [metric for metric in metrics if metric not in ("welfare", "gain")]
    for name, members, metric in (
        ("Schedulers", schedulers, "welfare"),
        ("Pilots" if flies else "Planners", planners, "gain"),
        ("Other pairs of methods", pairs, "welfare"),
    ):
        found = {m: results.findings.get((scenario, m, metric)) for m in (reference, *members)}
        means = {method: own.value.mean for method, own in found.items() if own}
        if members or (name == "Schedulers" and not others):
            yield Group(name, sorted(means, key=lambda m: -means[m]), [metric, *rest])


def _texts(column: list[Estimate | None], are_ratios: bool = False) -> list[str]:
    """All with the same decimals: for three digits of the largest, and up to 3 for the least."""
    numbers = [[abs(end) for end in own if end and math.isfinite(end)] for own in column if own]
    decimals = 3 if are_ratios else 0
    if not are_ratios and any(end % 1 for own in numbers for end in own):
        powers = [math.floor(math.log10(own[0])) for own in numbers if own]
        decimals = max(0, 2 - max(powers) + (max(powers) == 0), min(1 - min(powers), 3))
    return [own.text(f"{{:z,.{decimals}f}}".format) if own else _NONE for own in column]


def _write_csv(path: Path, rows: Sequence[Mapping[str, Any]]) -> None:
    names = list(dict.fromkeys(name for row in rows for name in row))
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow([*names, "format"])
    for cells in ([row.get(name) for name in names] for row in rows):
        writer.writerow([*(inert(c) if isinstance(c, str) else c for c in cells), FORMAT])
    content = text.getvalue()
    write_atomically(path, content.encode())
    # Excel reads UTF-8 only behind a byte-order mark, which would confuse other programs.
    for_excel = path.parent / EXCEL_FOLDER / path.name
    if content.isascii():
        for_excel.unlink(missing_ok=True)
    else:
        write_atomically(for_excel, content.encode("utf-8-sig"))
